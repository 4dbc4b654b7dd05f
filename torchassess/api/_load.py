"""Opening a saved fit of either kind."""

import os
from typing import TYPE_CHECKING, Any

import torch

from torchassess._arguments import as_path
from torchassess._device import resolve_device
from torchassess._errors import InputError
from torchassess.io import POSTERIOR_RECORD, load_posterior, read_json

if TYPE_CHECKING:
    from torchassess.api.assessment._fit import AssessmentFit
    from torchassess.api.index._fit import IndexFit
    from torchassess.api.state_space._fit import StateSpaceFit


def load(
    folder: str | os.PathLike[str], *, device: str | torch.device | None = None
) -> "IndexFit | AssessmentFit | StateSpaceFit | Any":
    """Open a fit that `save`, or a command's ``--out``, wrote. No code in the folder is run.

    A folder that holds a posterior and no fit gives the posterior.
    """
    folder = as_path("folder", folder)
    if (folder / POSTERIOR_RECORD).is_file() and not (folder / "fit.json").exists():
        return load_posterior(folder)
    document = read_json(folder / "fit.json")
    kind = document.get("kind")
    if kind == "index" and "category" in document:
        from torchassess.api.categories._fit import load_category_fit

        return load_category_fit(folder, resolve_device(device))
    if kind == "index":
        from torchassess.api.index._fit import load_survey_fit

        return load_survey_fit(folder, resolve_device(device))
    if kind == "assessment":
        from torchassess.api.assessment._model import load_stock_fit

        return load_stock_fit(folder, resolve_device(device))
    raise InputError(f"{folder / 'fit.json'} does not describe a saved fit. Check the path.")
