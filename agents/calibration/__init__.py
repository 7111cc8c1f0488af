"""Agents that learn the system as built from the users' power reports."""
