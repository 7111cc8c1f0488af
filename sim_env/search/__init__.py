"""Guidance for searches: targets, and a guess at whom to serve. Nothing that is scored depends on it."""
