"""The textbook algorithms, blocked so that their matrix products run on ozblas.

May import `_arithmetic`, `_call` and `_panels`.
"""
