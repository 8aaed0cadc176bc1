"""The ways into a program: import slots and Python functions, and the rules for which calls to take.

May import `_reports`.
"""
