"""The pinned copy takes nothing from the CPU, and a library that would is refused before it can crash."""

import platform
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("pinnable")

PROGRAM = """
import hashlib, math, numpy as np, ozblas
a = (np.arange(600 * 600) ** 2 % 1013 / 1013).reshape(600, 600) + np.eye(600)
with ozblas.interpose(math.inf, slices="exact") as report:
    results = [x @ x for x in (a, a.astype("f"), a + 1j, a[:280, :280])] + [np.linalg.solve(a, a[0])]
print(hashlib.sha256(b"".join(x.tobytes() for x in results)).hexdigest(), report.reproducible, *report.caveats)
"""

# Machine code of OpenBLAS 0.3.34's init_parameter, and what it amounts to on a Zen 4.
ASKS_FOR_L2 = rb"\xb8\x06\x00\x00\x80\xb9\x00{4}\x0f\xa2", b"\xb9\x00\x00\x00\x04" + b"\x90" * 7  # 1 MB
ASKS_FOR_L3 = rb"\xb9\x00{4}\x0f\xa2(?=\xc1\xea\x12)", b"\xba\x00\x00\x00\x01\x90\x90"  # 32 MB
ASKS_FOR_AMD = rb"(?<=\x0f\xa2)\x81\xfbAuth(?=\x75)", b"\x39\xdb" + b"\x90" * 4
ASKS_FOR_AVX512 = rb"(?<=\x0f\xa2)\x81\xe3(?=\x00\x00\x01\x00\x0f\x85)", b"\x81\xcb"
ZEN_4 = ASKS_FOR_L2, ASKS_FOR_L3, ASKS_FOR_AMD, ASKS_FOR_AVX512


def numpy_with(edits, folder):
    """The first line of a program that imports a NumPy whose OpenBLAS has been edited."""
    package = Path(np.__file__).parent
    if platform.machine() != "x86_64" or not package.with_suffix(".libs").exists():
        pytest.skip("this is not NumPy's wheel for x86-64")
    shutil.copytree(package, folder / "numpy", ignore=shutil.ignore_patterns("tests", "*.pyi", "f2py"))
    (path,) = shutil.copytree(package.with_suffix(".libs"), folder / "numpy.libs").glob("*openblas*")
    code = path.read_bytes()
    for old, new in edits:
        code, count = re.subn(old, new, code)
        if not count:
            pytest.skip("this OpenBLAS has no blocks of its own for Zen 4")
    path.write_bytes(code)
    # The library itself runs a kernel that has room for those blocks, as it does on a real Zen 4.
    return f"import os, sys; sys.path.insert(0, {str(folder)!r}); os.environ['OPENBLAS_CORETYPE'] = 'Nehalem'"


def test_zen_4_gets_the_bits_of_this_cpu(python, tmp_path):
    on_zen_4 = python(numpy_with(ZEN_4, tmp_path) + PROGRAM)
    assert on_zen_4 == python(PROGRAM)
    assert on_zen_4.split()[1] == "True"


def test_a_library_that_insists_on_its_own_blocks_is_refused(python, tmp_path):
    deaf = b"OPENBLAS_L2_SIZE", b"OPENBLAS_L2_DEAF"
    verdict = python(numpy_with((*ZEN_4, deaf), tmp_path) + PROGRAM)
    assert re.search("False .* cuts sgemm, dgemm, cgemm, zgemm into other blocks", verdict)


def test_a_kernel_that_rounds_differently_is_refused(python):
    sabotage = (
        "from _ozblas_host import pinned_kernel as k\n"
        "k._EXPECTED['c'] = k._EXPECTED['c']._replace(bits='of another kernel')"
    )
    assert re.search("False .* rounds cgemm differently", python(sabotage + PROGRAM))
