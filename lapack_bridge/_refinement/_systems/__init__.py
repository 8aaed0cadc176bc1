"""Square systems and inverses.

May import `_deciding`.
"""
