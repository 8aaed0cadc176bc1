import os

import numpy as np
import pytest
from backends.cupy import devices
from hypothesis import HealthCheck, settings

import ozblas
from ozblas._planning import _route

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("HYPOTHESIS_EXAMPLES", 40)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The options that select each back end, and each kernel that this CPU runs.
ROUTES = {"numpy": {"backend": "numpy"}}
ROUTES |= {kernel: {"backend": "native", "kernel": kernel} for kernel in ozblas.info()["kernels"]}
if devices.THOROUGH:
    ROUTES["cupy"] = {"backend": "cupy"}


@pytest.fixture(params=ROUTES)
def route(request, monkeypatch):
    """Runs the test on each back end and kernel."""
    if request.param == "cupy":
        devices.use_device(monkeypatch)
        devices.compare_with_numpy(monkeypatch)
    with ozblas.config(**ROUTES[request.param]):
        yield request.param


@pytest.fixture(params=["auto", "slices", "moduli"])
def scheme(request):
    """Runs the test under each scheme. A named one takes the int8 path at any size."""
    with ozblas.config(scheme=request.param):
        yield request.param


@pytest.fixture
def int8_from_256(monkeypatch):
    """Has "auto" plan int8 products from half the usual size, so that a test of its choices is quick."""
    monkeypatch.setitem(_route._SIDES, "pairwise", 256)


@pytest.fixture
def native():
    if "native" not in ozblas.info()["backends"]:
        pytest.skip("the compiled core is not installed")
    with ozblas.config(backend="native"):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(2506_11277)
