"""Policies, and their training. Using a policy needs NumPy only; training loads PyTorch."""
