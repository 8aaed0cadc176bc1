"""What ozblas and lapack_bridge both need of the machine they run on. Private, and imports neither.

PYTEST_DONT_REWRITE
"""
