import bz2
import gzip
import io
import pickle

import numpy as np
import pytest
import scipy.sparse

from ozblas.cli._common import CommandError
from ozblas.cli._files import read_matrix

MATRIX = np.array([[1500.0, 0.0, -0.25], [0.0, 2e-100, 0.0]])
MARKET = "%%MatrixMarket matrix coordinate real general\n% café\n2 3 3\n1 1 1.5e+03\n2 2 2.0e-100\n1 3 -.25\n"


@pytest.fixture
def read(tmp_path):
    def from_content(content, suffix=""):
        (tmp_path / "matrix").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_matrix(f"{tmp_path}/matrix{suffix}")

    return from_content


def saved(save, *arguments, **keywords):
    file = io.BytesIO()
    save(file, *arguments, **keywords)
    return file.getvalue()


SAME = {
    "clean": MARKET,
    **{name: MARKET.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "CRLF": MARKET.replace("\n", "\r\n") + "\x1a",
    "CR": MARKET.replace("\n", "\r"),
    "upper case": MARKET.upper(),
    "lower case": MARKET.lower(),
    "D exponents": MARKET.replace("e+", "D+").replace("e-", "d-"),
    "exponent without a letter": MARKET.replace("e-100", "-100"),
    "plus signs": MARKET.replace(" 1.5", " +1.5"),
    "blank lines": "\n" + MARKET.replace("\n", "\n \n"),
    "tabs and padding": MARKET.replace(" ", " \t").replace("\n", "  \n  "),
    "late comments": MARKET.replace("e+03", "e+03 % large\n% the rest") + "% end",
    "no last newline": MARKET.rstrip(),
    "array": "%%MatrixMarket matrix array real general\n2 3\n1500\n0\n0\n2D-100\n-0.25\n0\n",
    "gzip": gzip.compress(MARKET.encode("utf-8-sig")),
    "bzip2": bz2.compress(MARKET.encode()),
    "npy": saved(np.save, np.asfortranarray(MATRIX, ">f8")),
    "gzipped npy": gzip.compress(saved(np.save, MATRIX)),
    "npz": saved(np.savez_compressed, MATRIX),
    "sparse npz": saved(scipy.sparse.save_npz, scipy.sparse.csc_matrix(MATRIX)),
}


@pytest.mark.parametrize("name", SAME)
def test_every_spelling_reads_the_same(read, name):
    matrix = read(SAME[name])
    assert matrix.dtype == np.float64 and np.array_equal(matrix, MATRIX)


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("coordinate pattern symmetric\n2 2 2\n1 1\n2 1", [[1, 1], [1, 0]]),
        ("coordinate integer skew-symmetric\n2 2 1\n2 1 7", [[0, -7], [7, 0]]),
        ("array real symmetric\n2 2\n1\n2\n3", [[1, 2], [2, 3]]),
        ("array real skew-symmetric\n2 2\n5", [[0, -5], [5, 0]]),
        ("coordinate real general\n1 2 0", [[0, 0]]),
        ("array real general\n1 2\n-Inf\nNaN", [[-np.inf, np.nan]]),
    ],
)
def test_kinds_of_matrix_market(read, rest, expected):
    assert np.array_equal(read(f"%%MatrixMarket matrix {rest}"), expected, equal_nan=True)


def test_one_array_of_several(read):
    assert read(saved(np.savez, a=MATRIX, b=[1, 2]), ":b").tolist() == [[1], [2]]


HUGE_HEADER = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
REFUSED = {
    "it is empty": "",
    "line 1 is '1,2'; expected a header": "1,2\n3,4\n",
    "line 4 is '1 1 1,5e+03'; expected a row and a column and a number, with": MARKET.replace("1.5", "1,5"),
    "line 6 is '1 3 -.25 7'": MARKET.replace("-.25", "-.25 7"),
    "line 6 is '1 3'": MARKET.replace(" -.25", ""),
    "a row from 1 to 2": MARKET.replace("1 1 1.5", "0 1 1.5"),
    "call for 4 entries, but it lists 3": MARKET.replace("2 3 3", "2 3 4"),
    "rows, columns and entries": MARKET.replace("2 3 3", "2 3"),
    "complex entries": MARKET.replace("real", "complex"),
    "one triangle only": "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n2 1 5\n1 2 5\n",
    "is 9000000 x 9000000": MARKET.replace("2 3 3", "9000000 9000000 3") + "never read",
    "is 10000000 x 10000000": saved(np.lib.format.write_array_header_1_0, HUGE_HEADER),
    "is 8000000 x 8000000": saved(scipy.sparse.save_npz, scipy.sparse.coo_matrix((8_000_000, 8_000_000))),
    "end-of-stream": gzip.compress(MARKET.encode())[:-12],
    "looks like a pickle": pickle.dumps(MATRIX),
    "object entries": saved(np.save, MATRIX.astype(object)),
    "complex128 entries": saved(np.savez, MATRIX + 0j),
    "shape (2, 2, 2)": saved(np.save, np.ones((2, 2, 2))),
    "shape (0, 3)": saved(np.save, np.ones((0, 3))),
    "the arrays a, b; pick one": saved(np.savez, a=MATRIX, b=MATRIX),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_its_cause(read, message):
    with pytest.raises(CommandError) as caught:
        read(REFUSED[message])
    assert message in str(caught.value)
