import json
import os
import re
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import scipy.linalg
from exact_solutions import rounded_solution
from matrices import reference_file

import ozblas


def test_info(command):
    status, out, _ = command("info", "--json")
    facts = json.loads(out)
    assert (status, facts["kernel"]) == (0, ozblas.info()["kernel"])
    assert (facts["interposer"] == "works") == bool(find_spec("_ozblas_hooks"))
    assert ["threads", str(facts["threads"])] in [line.split() for line in command("info")[1].splitlines()]


@pytest.mark.parametrize(("slices", "status", "verdict"), [("auto", 0, "PASSED"), ("8,1", 1, "FAILED")])
def test_hpl_has_one_verdict_and_a_status_to_match(command, slices, status, verdict):
    result = command("hpl", "-n", 150, "--seed", 0, "--slices", slices)
    assert result[::2] == (status, "")
    assert re.findall("PASSED|FAILED", result[1]) == [verdict]


def test_hpl_json(command):
    result = json.loads(command("hpl", "-n", 96, "--block-size", 32, "--slices", 9, "--json")[1])
    assert (result["updates"], result["products"]) == (2, 2 * 45)
    for figures in (result, result["refined"], result["scipy"]):
        assert figures["passed"] and 0 < figures["residual"] < 1
        assert figures["gflops"] * figures["seconds"] * 1e9 == pytest.approx(2 / 3 * 96**3 + 1.5 * 96**2)


def test_hpl_counts_correct_digits(command, tmp_path):
    a = scipy.linalg.hilbert(9)
    np.save(tmp_path / "a.npy", a)
    b = np.random.default_rng(1).uniform(-0.5, 0.5, 9)
    truth = rounded_solution(a, b)
    error = abs(scipy.linalg.lu_solve(scipy.linalg.lu_factor(a), b) - truth).max() / abs(truth).max()
    result = json.loads(command("hpl", "--matrix", tmp_path / "a.npy", "--json")[1])
    assert result["scipy"]["digits"] == pytest.approx(-np.log10(error), abs=0.01)


def test_hpl_gives_its_slices_to_the_lu_alone(command):
    result = json.loads(command("hpl", "-n", 96, "--slices", 1, "--json")[1])
    assert result["digits"] < 3 and 11 < result["scipy"]["digits"] < result["refined"]["digits"]
    assert not result["passed"] and result["refined"]["passed"]


def test_hpl_refined(command, tmp_path):
    result = json.loads(command("hpl", "-n", 96, "--slices", 3, "--refine", "--json")[1])
    assert result["passed"] and result["refinement"]["converged"]
    assert 2.0**-53 < result["refinement"]["scipy_error"] < 1e-10
    assert "right to the last bit" in command("hpl", "-n", 20, "--refine")[1]
    np.save(tmp_path / "a.npy", [[3.0, 1.0, 4.0], [7.0, 5.0, 12.0], [11.0, 2.0, 13.0]])  # it is singular
    out = command("hpl", "--matrix", tmp_path / "a.npy", "--refine")[1]
    assert "singular" in out and "last bit" not in out


def test_hpl_on_a_badly_scaled_file(command):
    assert command("hpl", "--matrix", reference_file("matrices/west0497.mtx"))[0] == 0


def test_hpl_fails_on_a_singular_matrix(command, tmp_path):
    np.save(tmp_path / "a.npy", np.ones((5, 5)))
    status, out, _ = command("hpl", "--matrix", tmp_path / "a.npy")
    assert status == 1 and "FAILED" in out and "singular" in out
    result = json.loads(command("hpl", "--matrix", tmp_path / "a.npy", "--json")[1])
    assert (result["residual"], result["digits"], result["refined"]["digits"]) == ("inf", None, None)


def test_inspect_shows_what_fixed_slices_lose(command, tmp_path):
    a = np.array([[2.0**40, 2.0**-40, 0.0], [1.0, 0.0, 0.0]])
    np.savez(tmp_path / "both.npz", a=a, b=[2.0**-40, 2.0**40, 1.0])
    arguments = "inspect", f"{tmp_path}/both.npz:a", f"{tmp_path}/both.npz:b", "--slices", "4"
    facts = json.loads(command(*arguments, "--json")[1])
    assert (facts["m"], facts["k"], facts["n"], facts["kappa_a"]) == (2, 3, 1, 2.0**81)
    errors = {row["mode"]: row["error"] for row in facts["modes"]}
    assert errors == {"native": 0, "slices=4": 1, "auto": 0, "exact": 0}
    assert [line.split()[0] for line in command(*arguments)[1].splitlines()[2:6]] == list(errors)


def test_inspect_multiplies_one_rectangular_matrix_by_its_transpose(command, tmp_path):
    np.save(tmp_path / "a.npy", np.ones((4, 7)))
    assert command("inspect", tmp_path / "a.npy")[1].startswith("A is 4 x 7 and B is 7 x 4")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "COMMAND"),
        ("hpl -n 0", "'0' is not a positive integer"),
        ("hpl -n 10000000", "GiB of memory"),
        ("hpl --slices many", "'many' is not auto, exact"),
        ("hpl --slices 0", "slices"),
        ("hpl --slices exact --rtol 1e-9", "rtol"),
        ("hpl --backend abacus", "abacus"),
        ("hpl --matrix wide.npy", "wide.npy is 2 x 3; hpl needs a square matrix"),
        ("hpl --matrix nan.npy", "Inf or NaN"),
        ("hpl --seed -1", "'-1' is not an integer from 0 up"),
        ("inspect nan.npy", "nan.npy holds Inf or NaN"),
        ("inspect wide.npy nan.npy", "nan.npy holds Inf or NaN"),
        ("inspect wide.npy wide.npy", "is 2 x 3 and wide.npy is 2 x 3"),
        ("inspect wide.npy --slices 0", "slices"),
        ("inspect missing.npy", "cannot read missing.npy: No such file"),
        ("run", "nothing to run"),
        ("run missing.py", "there is no script 'missing.py'"),
        ("run --min-size -1 -c pass", "min_size"),
        ("run --report missing/report.txt -c pass", "missing/report.txt"),
    ],
)
def test_mistakes_get_a_message(command, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    np.save("wide.npy", np.ones((2, 3)))
    np.save("nan.npy", [[np.nan]])
    status, out, err = command(*arguments.split())
    assert (status, out) == (2, "")
    assert message in err


def test_a_reader_that_stops_early_gets_no_traceback():
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        done = subprocess.run([sys.executable, "-m", "ozblas", "info"], stdout=pipe, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (141, b"")
