import sys
from pathlib import Path

# For the model beside these tests, and for benchmarks/, which is not installed.
sys.path += [str(Path(__file__).parent), str(Path(__file__).parents[2])]
