"""What `refine=True` does: one loop that decides the rounding, and one folder for each kind of problem.

May import `_blocked`, `_arithmetic`, `_call` and `_panels`.
"""
