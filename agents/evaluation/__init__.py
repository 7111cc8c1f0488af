"""Comparing agents on the same drops: running, statistics, figures and the report."""
