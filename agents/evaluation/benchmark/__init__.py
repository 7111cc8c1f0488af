"""The benchmark: frozen tasks, the results of our agents on them, and a score for any other agent."""
