import gc
import os

import pytest
from alive_progress import config_handler
from hypothesis import settings

# For the workers and scripts that the tests start, whose threads would compete for the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# The same examples on every run, with no clock and nothing stored.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def quick_garbage_collection():
    """A full collection would otherwise go through all of torch, JAX and pytest each time."""
    gc.collect()
    gc.freeze()


@pytest.fixture(params=["survey", pytest.param("sketch", marks=pytest.mark.slow)])
def either_check(request, monkeypatch):
    """A short run is sketched. This also runs it as the start of a long one, with the survey."""
    if request.param == "survey":
        monkeypatch.setattr("pymoo_apg.policy.SMALL_BUDGET", 0)
        monkeypatch.setattr("pymoo_apg.policy.EVEN_BUDGET", 1)


@pytest.fixture(autouse=True)
def open_output_for_progress_bars():
    """Their library keeps the stdout of the first test that used it, which may be closed by now."""
    config_handler.reset()
