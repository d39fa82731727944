import os

import pytest

# The tests already run on all cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session", autouse=True)
def _own_cache_and_no_windows(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GHOSTSENS_CACHE", str(tmp_path_factory.getbasetemp().parent / "kernels"))
        patch.setenv("MPLBACKEND", "Agg")
        yield


@pytest.fixture(params=["copasi", "native"])
def engine(request):
    return request.param
