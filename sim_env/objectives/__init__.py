"""Objectives that are written as a formula: the interface, those that ship, and how the scorer serves them."""
