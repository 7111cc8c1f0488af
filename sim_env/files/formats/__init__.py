"""Readers that list the variables of a file. Sizes are read before any data is, and nothing is unpickled."""
