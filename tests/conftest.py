import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# The suite runs one process a core; threads inside each would only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def shared():
    """The folder of real surveys and peers' results, which lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
        reason = "needs the reference data in ../shared"
        if os.environ.get("TORCHASSESS_REQUIRE_SHARED"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
