import pytest

dask = pytest.importorskip("dask", reason="needs the extra dask")


@pytest.fixture(autouse=True)
def _in_this_thread():
    """Products run here unless a test names a scheduler."""
    with dask.config.set(scheduler="synchronous"):
        yield
