"""Gymnasium's side: the envs, their episodes and their observations."""
