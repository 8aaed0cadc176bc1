"""Finds the work that escapes the interposer, and brings it in or notes it as a caveat.

May import `_capture` and `_reports`.
"""
