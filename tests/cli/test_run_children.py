"""`ozblas run` and the processes that its program starts."""

import json
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

import pytest

pytest.importorskip("_ozblas_hooks", reason="the interposer is not built on this platform")

# A product of order n leaves a row of its own, which tells whose counts arrived.
WORK = """
import multiprocessing, os, signal, subprocess, sys, time
import numpy as np

def work(n):
    a = np.zeros((n, n))
    a[0, :3] = 1e16, 1, -1e16
    return float((a @ np.ones((n, n)))[0, 0])

def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
"""


@pytest.fixture
def scratch():
    """Not under tmp_path, which is too long a path for the socket of a fork server."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        yield Path(folder)


@pytest.fixture
def run(tmp_path, scratch):
    """Runs a program's main part, and gives its output, its report and the emulated calls by order."""

    def run(main, *start, status=0, flags=("--slices", "exact"), **variables):
        main = textwrap.indent(textwrap.dedent(main), "    ")
        (tmp_path / "program.py").write_text(f"{WORK}\nif __name__ == '__main__':\n{main}\n")
        command = ["run", *flags, "--json", "--report", "report.json", *(start or ["program.py"])]
        done = subprocess.run(
            [sys.executable, "-m", "ozblas", *command],
            capture_output=True,
            text=True,
            cwd=tmp_path,
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "TMPDIR": str(scratch), **variables},
            timeout=300,
        )
        assert (done.returncode, done.stderr) == (status, ""), done.stdout
        assert not list(scratch.glob("ozblas*"))
        report = json.loads((tmp_path / "report.json").read_text())
        products = [row for row in report["rows"] if row["routine"] == "dgemm" and row["shape"]]
        return done.stdout, report, {row["shape"][0]: row["emulated"] for row in products}

    return run


def about_children(report):
    return [caveat for caveat in report["caveats"] if "process" in caveat]


def test_every_kind_of_worker_is_covered_and_counted_once(run):
    pytest.importorskip("joblib")
    output, report, calls = run("""
        import joblib
        results = [work(3)]
        for n, method in enumerate(["fork", "spawn", "forkserver"], 4):
            with multiprocessing.get_context(method).Pool(1) as pool:  # leaving it sends SIGTERM
                results += pool.map(work, [n, n])
        results.append(float(python("-c", "import ozblas, program; print(program.work(8))").stdout))
        if not (child := os.fork()):
            work(9), os._exit(0)
        os.waitpid(child, 0)
        subprocess.run(["true"], preexec_fn=tuple)
        results += joblib.Parallel(2)(joblib.delayed(work)(7) for _ in range(3))
        print(results)
    """)
    assert output == f"{[1.0] * 11}\n"
    assert calls == {3: 1, 4: 2, 5: 2, 6: 2, 7: 3, 8: 1, 9: 1}
    assert not about_children(report)


def test_a_console_script_runs_by_name_and_xdist_workers_are_covered(run, tmp_path):
    pytest.importorskip("xdist")
    (tmp_path / "test_it.py").write_text("from program import work\ndef test(): assert work(5) == 1")
    start = ("pytest", "-q", "-n1", "-p", "xdist.plugin", "test_it.py")
    _, report, calls = run("pass", *start, PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
    assert calls == {5: 1}
    assert not about_children(report)


def test_a_child_keeps_its_own_sitecustomize_and_loads_nothing_without_numpy(run, tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "sitecustomize.py").write_text("mine = True")
    path = os.pathsep.join([str(tmp_path / "own"), *os.environ.get("PYTHONPATH", "").split(os.pathsep)])
    code = "import sys; print(sys.modules['sitecustomize'].mine, sys.path, sorted(sys.modules))"
    output, report, _ = run(f"print(python('-c', {code!r}).stdout, end='')", PYTHONPATH=path)
    environment = {**os.environ, "PYTHONPATH": path}
    assert output == subprocess.check_output(
        [sys.executable, "-c", code], text=True, cwd=tmp_path, env=environment
    )
    assert not about_children(report)


def test_children_that_escape_or_lack_ozblas_or_are_killed_still_work_and_are_caveats(run):
    output, report, _ = run("""
        python("-I", "-c", "pass")
        done = python("-c", "import sys; sys.modules['ozblas'] = None; import numpy; print(numpy.ones(2).sum())")
        print(done.stdout, done.stderr)
        if not (child := os.fork()):
            os.kill(os.getpid(), signal.SIGKILL)
        os.waitpid(child, 0)
    """)
    assert output.split() == ["2.0"]
    escaped, lacking, killed = about_children(report)
    assert "-I" in escaped and "used NumPy without ozblas" in lacking and "1 child process" in killed
    assert not report["reproducible"]


@pytest.mark.parametrize(
    ("start", "covered"),
    [
        ("PYTHONPATH=.", False),
        ("export PYTHONPATH='.';", False),
        ("env -u _OZBLAS_RUN", False),
        ("env -i", False),
        ('PYTHONPATH=".:$PYTHONPATH"', True),
    ],
)
def test_the_verdict_follows_a_shell_that_changes_the_environment(run, start, covered):
    line = f"{start} {shlex.quote(sys.executable)} -c 'import program; program.work(4)'"
    _, report, counts = run(f"os.system({line!r})")
    assert (report["reproducible"], bool(counts)) == (covered, covered)


def test_ctrl_c_ends_the_process_by_its_signal_so_that_a_shell_loop_stops(run):
    main = "work(4); sys.stderr = open(os.devnull, 'w'); raise KeyboardInterrupt"
    assert run(main, status=-signal.SIGINT)[2] == {4: 1}


def test_sigterm_writes_the_report_and_still_ends_the_process(run):
    main = "work(4); os.kill(os.getpid(), signal.SIGTERM); time.sleep(200)"
    assert run(main, status=-signal.SIGTERM)[2] == {4: 1}


def test_sigterm_writes_the_report_while_a_compiled_call_goes_on(run):
    main = """
        import ctypes, threading
        work(4)
        threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGTERM]).start()
        mutex, lock = ctypes.create_string_buffer(64), ctypes.CDLL(None).pthread_mutex_lock
        lock(mutex), lock(mutex)  # never returns, whatever signal comes
    """
    assert run(main, status=-signal.SIGTERM)[2] == {4: 1}


def test_a_worker_that_is_terminated_as_it_starts_ends(run):
    output, *_ = run("""
        for _ in range(20):
            worker = multiprocessing.get_context("fork").Process(target=time.sleep, args=[200])
            worker.start(), worker.terminate(), worker.join()
            print(worker.exitcode)
    """)
    assert output.split() == ["-15"] * 20


def test_numpy_is_held_at_avx2_whatever_the_environment_says(run):
    pytest.importorskip("numpy", minversion="2")
    core = pytest.importorskip("numpy._core._multiarray_umath")
    names, used = core.__cpu_dispatch__, core.__cpu_features__

    if not used.get("AVX2"):
        pytest.skip("this CPU lacks AVX2")
    code = (
        "from numpy._core._multiarray_umath import __cpu_dispatch__ as names, __cpu_features__ as used;"
        "print(*(name for name in names if used[name]))"
    )
    in_use = " ".join(name for name in names if used[name])
    output, *_ = run(f"{code}\nprint(python('-c', {code!r}).stdout)", NPY_DISABLE_CPU_FEATURES=in_use)
    expected = [name for name in in_use.split() if not name.startswith(("AVX512", "X86_V4"))]
    assert output.split() == expected * 2


@pytest.mark.parametrize("call", ["execvp('sh', words)", "execvpe('sh', words, os.environ)"])
def test_a_program_that_replaces_itself_still_gets_its_report(run, call):
    output, _, emulated = run(
        f"""
        work(20)
        words = ["sh", "-c", '"$0" -c "import program; print(program.work(21))"; exit 3', sys.executable]
        os.{call}
        """,
        status=3,
    )
    assert (output, emulated) == ("1.0\n", {20: 1, 21: 1})


def test_a_command_that_is_not_python(run):
    output, report, emulated = run(
        "print(work(20))", "sh", "-c", '"$0" program.py; exit 4', sys.executable, status=4
    )
    assert (output, emulated, report["reproducible"]) == ("1.0\n", {20: 1}, True)
    _, report, _ = run("pass", "true", flags=("--pinned", "--check"), status=90)
    assert "no Python process" in report["caveats"][0]
