"""What is needed to repeat a run: its inputs' hashes, and the software's versions."""

import platform
from collections.abc import Mapping
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import scipy
import torch

from torchassess import __version__
from torchassess.report._page import Listing


def provenance(inputs: Mapping[str, str], command: str | None) -> list[Listing]:
    """The last two tables of every report."""
    libraries = ", ".join(f"{item.__name__} {item.__version__}" for item in (torch, np, scipy, pd))
    software = {
        **({"Command": command} if command else {}),
        "torchassess": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "Libraries": libraries,
        "Written": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    }
    return [
        Listing("Inputs", "The SHA-256 hash of each.", inputs),
        Listing("Software", "As this report was written.", software),
    ]
