import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Seeded, and without deadlines because a first call compiles.
settings.register_profile(
    "fastgnet",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("fastgnet")


@pytest.fixture(scope="session")
def outside_data():
    """The folder of measured traffic and other programs' answers, which the project may not ship."""
    folder = os.environ.get("FASTGNET_DATA")
    if not folder:
        pytest.skip("FASTGNET_DATA is unset: it names the folder of outside data")
    return Path(folder)
