"""Packages that ship a BLAS of their own. The package here is a few lines of C, whose BLAS rounds oddly."""

import shutil
import subprocess

import pytest

pytestmark = pytest.mark.usefixtures("pinnable")

BLAS = """
int idamax_(int *n, double *x, int *step) { return *n > 0; }
double ddot_(int *n, double *x, int *i, double *y, int *j) { return -1; }
double special_(void) { return 7; }
void openblas_set_num_threads(int n) {}
"""
PACKAGE = """
double ddot_(int *, double *, int *, double *, int *), special_(void);
void openblas_set_num_threads(int);
int omp_get_max_threads(void);
int dot(void) { double x[] = {1, 2, 3}; int n = 3, one = 1; return ddot_(&n, x, &one, x, &one); }
int special(void) { return special_(); }
int set_up(void) { return openblas_set_num_threads(1), THREADS; }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    folder = tmp_path_factory.mktemp("site-packages", numbered=False) / "chemistry.libs"
    folder.mkdir()
    linked = ["-L.", "-lopenblas-r0", "-Wl,-rpath,$ORIGIN"]
    for name, code, flags in [
        ("openblas-r0", BLAS, []),
        ("gomp-a34b", "int omp_get_max_threads(void) { return 2; }", []),
        ("serial", PACKAGE, [*linked, "-DTHREADS=1"]),
        ("parallel", PACKAGE, [*linked, "-lgomp-a34b", "-DTHREADS=omp_get_max_threads()"]),
    ]:
        command = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", f"lib{name}.so", *flags]
        subprocess.run(command, input=code, text=True, cwd=folder, check=True)
    return folder


@pytest.fixture
def run(folder, python):
    def run(inside, before="", mode="pinned"):
        result, verdict, caveats = python(f"""if True:
            import _ctypes, ctypes, os, ozblas
            os.environ.pop("OMP_NUM_THREADS", None)
            path = lambda name: f"{folder}/lib{{name}}.so"
            load = lambda name: ctypes.CDLL(path(name))
            {before}
            with ozblas.interpose({mode}=True) as report:
                print({inside})
            print(report.exact if {mode == "exact"} else report.reproducible)
            print([caveat for caveat in report.caveats if "chemistry" in caveat])
        """).splitlines()
        return result, verdict == "True", caveats

    return run


def test_its_calls_are_pinned_whenever_it_was_loaded_and_only_inside_the_block(run):
    assert run("load('serial').dot()") == ("14", True, "[]")
    earlier = "package = load('serial'); ozblas.install(pinned=True); ozblas.uninstall(); x = package.dot()"
    assert run("x, package.dot()", earlier) == ("-1 14", True, "[]")


def test_a_blas_that_is_never_called_spoils_no_verdict(run):
    assert run("load('serial').set_up()", mode="exact") == ("1", True, "[]")
    assert run("bool(load('openblas-r0').openblas_set_num_threads)") == ("True", True, "[]")


def test_its_calls_are_not_correctly_rounded(run):
    assert run("load('serial').dot()", mode="exact")[:2] == ("14", False)


def test_its_own_threads_spoil_the_verdict_until_there_is_only_one(run):
    result, verdict, caveats = run("load('parallel').dot()")
    assert (result, verdict) == ("14", False) and "Set OMP_NUM_THREADS=1" in caveats
    assert run("load('parallel').dot()", "os.environ['OMP_NUM_THREADS'] = '1'") == ("14", True, "[]")


@pytest.mark.parametrize(
    ("inside", "before", "cause"),
    [
        ("load('serial').special()", "", "called special_ of libopenblas-r0.so"),
        ("load('openblas-r0').ddot_", "", "took ddot_ from"),
        ("_ctypes.dlopen(path('serial'), 0)", "", "loaded in a way that ozblas does not see"),
        ("0", "load('openblas-r0')", "Another BLAS is loaded"),
    ],
)
def test_a_call_that_may_have_escaped_spoils_the_verdict(run, inside, before, cause):
    _, verdict, caveats = run(inside, before)
    assert not verdict and cause in caveats
