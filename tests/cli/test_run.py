"""`ozblas run` against the interpreter itself."""

import json
import os
import subprocess
import sys

import pytest

pytest.importorskip("_ozblas_hooks", reason="the interposer is not built on this platform")

RUN = ("-m", "ozblas", "run")


@pytest.fixture
def python(tmp_path):
    def run(*arguments, **variables):
        command, environment = [sys.executable, *arguments], {**os.environ, **variables}
        return subprocess.run(
            command, input="typed", capture_output=True, text=True, cwd=tmp_path, env=environment, timeout=120
        )

    return run


@pytest.mark.parametrize("start", [("app/main.py",), ("-m", "app.main")], ids=["script", "module"])
def test_the_program_cannot_tell(python, tmp_path, start):
    (tmp_path / "app").mkdir()
    (tmp_path / "app" / "main.py").write_text(
        "import pickle, sys\n"
        "class Own: pass\n"
        "print(__name__, __file__, sys.argv, sys.path[0], input(), pickle.dumps(Own))\n"
        "print('its own', file=sys.stderr)\n"
        "sys.exit(3)\n"
    )
    program = (*start, "--slices", "--s", "-h", "--", "-m", "two words")
    plain, ours = python(*program), python(*RUN, *program)
    assert (ours.returncode, ours.stdout) == (3, plain.stdout)
    assert ours.stderr.startswith("its own\nozblas (slices=auto, min_size=128): 0 calls emulated")


def test_an_uncaught_exception_looks_the_same_and_the_report_follows(python, tmp_path):
    (tmp_path / "fails.py").write_text("def f():\n    raise KeyError(1)\nf()\n")
    plain, ours = python("fails.py"), python(*RUN, "fails.py")
    assert ours.returncode == 1
    assert ours.stderr.startswith(plain.stderr + "ozblas (")


def test_a_json_report_in_a_file_counts_threads_that_outlive_the_program(python, tmp_path):
    code = """if True:
        import os, threading, numpy as np
        os.chdir("/")
        a = np.random.default_rng(0).random((9, 9))
        threading.Thread(target=lambda: (threading.main_thread().join(), a @ a)).start()
    """
    done = python(
        *RUN, "--slices", "2", "--min-size", "9", "--audit", "--json", "--report", "r.json", "-c", code
    )
    assert (done.returncode, done.stderr) == (0, "")
    report = json.loads((tmp_path / "r.json").read_text())
    assert (report["emulated"], report["products"]) == (1, 3)
    assert report["native_error"] < 1e-15 < 1e-6 < report["error"]


def test_exact_prints_the_same_bytes_on_one_and_two_threads(python):
    code = """if True:
        import hashlib, numpy as np
        random = np.random.default_rng(0)
        a, b, x = random.random((80, 80)), random.random((80, 3500)), random.random(200_000)
        for product in (a @ b, b @ b.T, b @ x[:3500], x @ x, (a + 1j) @ (a - 2j)):
            print(hashlib.sha256(product.tobytes()).hexdigest())
    """
    one, two = (
        python(*RUN, "--slices", "exact", "-c", code, OMP_NUM_THREADS=threads, OPENBLAS_NUM_THREADS=threads)
        for threads in "12"
    )
    assert "5 calls emulated, 0 passed through" in one.stderr
    assert one.stdout == two.stdout


ROUNDS = "import numpy as np; np.ones(3) @ np.ones(3)"
DOES_NOT = "import scipy.linalg; scipy.linalg.blas.dnrm2([1.0, 2.0])"


@pytest.mark.parametrize(
    ("code", "status"),
    [
        (f"{ROUNDS}; raise SystemExit", 0),
        (f"{DOES_NOT}; raise SystemExit(4)", 4),
        (f"{DOES_NOT}; import os; os._exit(0)", 90),
        (f"import subprocess, sys; subprocess.run([sys.executable, '-c', {DOES_NOT!r}])", 90),
    ],
)
def test_check_has_a_status_of_its_own_for_a_program_that_succeeded(python, code, status):
    done = python(*RUN, "--exact", "--check", "-c", code)
    assert done.returncode == status
    assert ("dnrm2 (1 call)" if status else "Exact: yes") in done.stderr


def test_check_waits_for_exit_handlers_and_lets_python_flush_its_files(python, tmp_path):
    code = f"import atexit, scipy.linalg; atexit.register(exec, {DOES_NOT!r}, {{}})"
    code += "; unclosed = open('kept', 'w'); unclosed.write('all')"
    assert python(*RUN, "--exact", "--check", "-c", code).returncode == 90
    assert (tmp_path / "kept").read_text() == "all"


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--check"], "no verdict to check"), (["--exact", "--slices", "3"], "but slices is 3")],
)
def test_flags_that_do_not_go_together(command, flags, message):
    status, _, errors = command("run", *flags, "-c", "pass")
    assert status == 2 and message in errors
