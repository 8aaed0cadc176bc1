"""Computes or audits a call that has been captured.

May import `_coverage`, `_capture` and `_reports`.
"""
