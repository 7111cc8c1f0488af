"""Message passing with the full covariance of the leaks, which the belief agents run.

It gains more in each iteration than the solver's light one, and each costs far more. The shipped policy was trained
on these schedules, so they stay as they are.
"""
