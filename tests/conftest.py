import gc
import logging
import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.mosquitto import Mosquitto

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _process_settings():
    """A command that is run in this process sets up logging and garbage collection for good."""
    root, own = logging.getLogger(), logging.getLogger("gridparley")
    handlers, level, thresholds = set(root.handlers), own.level, gc.get_threshold()
    yield
    for handler in set(root.handlers) - handlers:
        if type(handler) is logging.StreamHandler:
            root.removeHandler(handler)
    own.setLevel(level)
    gc.set_threshold(*thresholds)


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def processes(tmp_path):
    # Imported late, as it loads NumPy, which must see OPENBLAS_NUM_THREADS.
    from tests.support.node_processes import Processes

    with Processes(tmp_path) as started:
        yield started
