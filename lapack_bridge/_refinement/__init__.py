"""What `refine=True` does: one loop that decides the rounding, and one file for each problem.

May import `_blocked`, `_arithmetic`, `_call` and `_panels`.
"""
