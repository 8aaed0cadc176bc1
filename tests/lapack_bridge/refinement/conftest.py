import pytest

from _ozblas_host import tiny


@pytest.fixture(params=["compiled first", "general loop"], scope="module")
def either_route(request):
    """Small problems as users get them, and without the compiled solvers for tiny matrices."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "general loop":
            patch.setattr(tiny, "_compiled", None)
        yield
