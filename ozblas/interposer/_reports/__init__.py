"""Says what happened: the report, its rows, and their text.

Imports nothing from the interposer's other folders.
"""
