"""Speed measurements and the paper's experiments. Run each with ``python -m benchmarks.NAME``."""
