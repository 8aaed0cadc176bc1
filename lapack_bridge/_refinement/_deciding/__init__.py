"""The one loop that rounds every result, and the setting in which it runs.

Imports nothing from the folders beside it.
"""
