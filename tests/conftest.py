import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The workers of pytest-xdist share the cores, where spinning BLAS threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark files, for tests marked `corpus`."""
    folder = Path(os.environ.get("COPOCONE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public benchmark files are absent: set COPOCONE_DATA to their folder")
    return folder
