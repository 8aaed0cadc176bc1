import bz2
import gzip
import io
import json
import lzma
import pickle
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from ozblas.cli._common import CommandError
from ozblas.cli._hpl import _real_form

MATRIX = np.array([[1500.0, 0.0, -0.25], [0.0, 2e-100, 0.0]])
MARKET = "%%MatrixMarket matrix coordinate real general\n% café\n2 3 3\n1 1 1.5e+03\n2 2 2.0e-100\n1 3 -.25\n"


# Its fields touch, as Fortran writes them.
BOEING = """A title
             3             1             1             1             0
RUA                        2             3             3             0
(4I1)           (3I1)           (1P,3D9.3)
1234
121
1.500D+032.000-100-.250D 00"""


def workbook(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("[Content_Types].xml", "")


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
    "xz": lzma.compress(MARKET.encode()),
    "Harwell-Boeing": BOEING,
    "Harwell-Boeing with no title": BOEING.replace("A title", "").replace("\n", "  \r\n"),
    "Rutherford-Boeing": BOEING.lower().replace("1             0\n", "1\n"),
    "Harwell-Boeing with a right-hand side": BOEING.replace("1             0\n", "1             1\n").replace(
        "\n1234", "\nF                          1             0\n1234"
    )
    + "\n1.000D+002.000D+00",
    "mat": saved(scipy.io.savemat, {"a": MATRIX, "note": "text"}),
    "mat 4": saved(scipy.io.savemat, {"a": MATRIX}, format="4"),
    "sparse mat": saved(scipy.io.savemat, {"a": scipy.sparse.csc_matrix(MATRIX)}, do_compression=True),
    "mat with a struct": saved(
        scipy.io.savemat, {"Problem": {"A": scipy.sparse.csc_matrix(MATRIX), "n": "x"}}
    ),
    "mat of SuiteSparse": saved(scipy.io.savemat, {"Problem": {"id": 7, "b": MATRIX[0], "A": MATRIX}}),
    "mat with scalars": saved(scipy.io.savemat, {"n": 3, "data": {"id": 7, "values": MATRIX}}),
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
    matlab = saved(
        scipy.io.savemat, {"a": MATRIX, "b": [[True, False]], "s": {"x": [[3]], "t": {"y": [[4]]}}}
    )
    assert [read(matlab, f":{name}").tolist() for name in ("b", "s.x", "s.t.y")] == [[[1, 0]], [[3]], [[4]]]
    with pytest.raises(CommandError, match=r"no matrix 'A', only a, b, s\.x, s\.t\.y"):
        read(matlab, ":A")


Z = np.array([[1 + 2j, -3.5j, 0], [0.25, 4 - 1e-30j, 7], [0, -2 + 1j, 5]])
WRITERS = {
    "npy": np.save,
    "savetxt": np.savetxt,
    "csv": lambda file, a: np.savetxt(file, a, delimiter=","),
    "mat": lambda file, a: scipy.io.savemat(file, {"a": a}),
    "market array": scipy.io.mmwrite,
    "market coordinate": lambda file, a: scipy.io.mmwrite(file, scipy.sparse.coo_matrix(a)),
}
KINDS = {
    "complex": Z,
    "hermitian": Z + Z.conj().T,
    "complex symmetric": Z + Z.T,
    "complex skew": Z - Z.T,
    "unsigned": np.array([[7, 2**40], [0, 5]], np.uint64),
    "single": Z.real.astype(np.float32),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("writer", WRITERS)
def test_what_numpy_and_scipy_write_reads_back(read, writer, kind):
    if (writer, kind) == ("market array", "complex skew") and np.lib.NumpyVersion(
        scipy.__version__
    ) < "1.12.0":
        pytest.skip("this SciPy writes the diagonal too, and cannot read the file itself")
    assert np.array_equal(read(saved(WRITERS[writer], KINDS[kind])), KINDS[kind])


def test_what_hb_write_writes_reads_back(read, rng, tmp_path):
    a = rng.standard_normal((12, 12)) * (rng.random((12, 12)) < 0.4)
    scipy.io.hb_write(str(tmp_path / "a"), scipy.sparse.csc_matrix(a))
    assert np.array_equal(read((tmp_path / "a").read_bytes()), a)


@pytest.mark.parametrize(
    ("kind", "values", "expected"),
    [
        ("RSA", "5. 7.", [[5, 7], [7, 0]]),
        ("RZA", "0. 7.", [[0, -7], [7, 0]]),
        ("PSA", "", [[1, 1], [1, 0]]),
        ("CUA", "5. 1. 7. 2.", [[5 + 1j, 0], [7 + 2j, 0]]),
        ("CHA", "5. 0. 7. 2.", [[5, 7 - 2j], [7 + 2j, 0]]),
    ],
)
def test_kinds_of_harwell_boeing(read, kind, values, expected):
    text = f"title\n3 1 1 {int(bool(values))} 0\n{kind} 2 2 2 0\n(3I2) (2I2) (4F3.0)\n 1 3 3\n 1 2\n{values}"
    assert np.array_equal(read(text), expected)


@pytest.mark.parametrize("name", ["mat", "mat 4", "npy", "npz", "xz", "Harwell-Boeing", "clean"])
def test_a_file_cut_short_is_refused_in_plain_text(read, name):
    content = SAME[name]
    first = (
        content.index("RUA") + 3 if name == "Harwell-Boeing" else 0
    )  # its first two lines alone are a table
    for size in range(first, len(content) - 8, 7):
        with pytest.raises(CommandError) as caught:
            read(content[:size])
        assert str(caught.value).isprintable() and "\\x" not in str(caught.value)


def test_the_commands_take_a_complex_matrix(command, tmp_path):
    np.save(tmp_path / "z.npy", Z.round(2) / 3)
    status, output, _ = command("inspect", tmp_path / "z.npy", "--json")
    facts = json.loads(output)
    errors = {mode["mode"]: mode["error"] for mode in facts["modes"]}
    assert (status, facts["k"], facts["kappa_a"]) == (0, 3, pytest.approx(2 * 7 / 0.25))
    assert errors["auto"] < 2e-15 and 1e-9 < errors["slices=3"] < 1e-4
    status, output, notes = command("hpl", "--matrix", tmp_path / "z.npy", "--json")
    assert (status, json.loads(output)["n"]) == (0, 6) and "real form" in notes


def test_the_real_form_acts_as_the_complex_matrix():
    x = np.array([1 + 2j, 3 - 1j, 4j])
    assert np.allclose(_real_form(Z) @ x.view(float), (Z @ x).view(float))


HUGE_HEADER = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
REFUSED = {
    "it is empty": "",
    "line 1 is 'My matrix'; expected a header": "My matrix\n" + MARKET,
    "signed entries": "%%MatrixMarket matrix array unsigned-integer skew-symmetric\n2 2\n255\n",
    "line 4 is '1 1 1,5e+03'; expected a row and a column and a number, with": MARKET.replace("1.5", "1,5"),
    "line 6 is '1 3 -.25 7'": MARKET.replace("-.25", "-.25 7"),
    "line 6 is '1 3'": MARKET.replace(" -.25", ""),
    "a row from 1 to 2": MARKET.replace("1 1 1.5", "0 1 1.5"),
    "call for 4 entries, but it lists 3": MARKET.replace("2 3 3", "2 3 4"),
    "rows, columns and entries": MARKET.replace("2 3 3", "2 3"),
    "a real part and an imaginary part": MARKET.replace("real", "complex"),
    "one triangle only": "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n2 1 5\n1 2 5\n",
    "is 9000000 x 9000000": MARKET.replace("2 3 3", "9000000 9000000 3") + "never read",
    "is 10000000 x 10000000": saved(np.lib.format.write_array_header_1_0, HUGE_HEADER),
    "is 8000000 x 8000000": saved(scipy.sparse.save_npz, scipy.sparse.coo_matrix((8_000_000, 8_000_000))),
    "end-of-stream": gzip.compress(MARKET.encode())[:-12],
    "looks like a pickle": pickle.dumps(MATRIX),
    "object entries": saved(np.save, MATRIX.astype(object)),
    ".npy header is damaged": saved(np.save, MATRIX).replace(b"'descr'", b"\xff\x01(((\x02\x03"),
    "line 1 holds binary data": MATRIX.tobytes(),
    "line 2 holds binary data": b"1,2\n\x1b[31m3,4",
    "HDF5": b"\x89HDF\r\n\x1a\n",
    "save the sheet as CSV": saved(workbook),
    "version 7.3": b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400),
    "damaged or cut short": saved(scipy.io.savemat, {"a": MATRIX})[:-9],
    "no numeric matrix": saved(scipy.io.savemat, {"a": "text"}),
    "the arrays x, y; pick one, as in FILE:x": saved(scipy.io.savemat, {"x": MATRIX, "y": MATRIX}),
    "lines 7 to 7 do not hold the 3 values": BOEING[:-5],
    "line 6 has '3'; expected a row from 1 to 2": BOEING.replace("\n121", "\n131"),
    "line 5 on do not rise": BOEING.replace("\n1234", "\n1324"),
    "an assembled matrix": BOEING.replace("RUA", "RUE"),
    "'15', whose size is ambiguous": BOEING.replace("1.500D+03", "       15"),
    "shape (2, 2, 2)": saved(np.save, np.ones((2, 2, 2))),
    "shape (0, 3)": saved(np.save, np.ones((0, 3))),
    "the arrays a, b; pick one": saved(np.savez, a=MATRIX, b=MATRIX),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_its_cause(read, message):
    with pytest.raises(CommandError) as caught:
        read(REFUSED[message])
    assert message in str(caught.value)
