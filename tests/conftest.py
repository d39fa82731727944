import os
import signal
import sys

import pytest

# The tests already run on all cores. This must come before numpy is imported, so fixtures import it late.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
pytest.register_assert_rewrite("support")
# A shell starts a background job with Ctrl-C ignored, and the processes of the tests would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def _own_cache_and_no_windows(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GHOSTSENS_CACHE", str(tmp_path_factory.getbasetemp().parent / "kernels"))
        patch.setenv("MPLBACKEND", "Agg")
        yield


@pytest.fixture(params=["copasi", "native"])
def engine(request):
    return request.param


@pytest.fixture(scope="session")
def full():
    """A result with every table that sampling gives, and awkward names."""
    from sbml_builder import birth_death
    from support import AWKWARD_NAME, analyse

    model = (
        birth_death(extra={"p": 0}, make="k + p*X*0")
        .replace('id="X"', 'name="=&lt;script>$\\nope{$&amp;" id="X"')
        .replace('id="built"', 'name="&lt;script>" id="m"')
    )
    return analyse(
        model,
        observe=[AWKWARD_NAME, "var(X)"],
        distribution="X",
        gain=("X^2", "X"),
        hessian=True,
        fisher=True,
        reweight={"k": 8.2},
        mean_field=True,
        events=1e5,
    )


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
