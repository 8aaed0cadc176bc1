"""One call of a public routine: its arrays, options, products and warnings.

May import `_panels`.
"""
