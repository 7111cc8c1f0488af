"""Message passing carried from step to step by an agent that sees only the observation."""
