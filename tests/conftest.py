import pytest
from alive_progress import config_handler
from hypothesis import settings

# The same examples on every run, with no clock and nothing stored.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def open_output_for_progress_bars():
    """Their library keeps the stdout of the first test that used it, which may be closed by now."""
    config_handler.reset()
