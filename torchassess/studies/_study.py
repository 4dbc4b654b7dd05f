"""What a study is, and what running one gives."""

import os
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from torchassess.io import format_header, output_folder, write_csv, write_json
from torchassess.report import Chart
from torchassess.studies._plots import write_charts
from torchassess.studies._replicates import Experiment


@dataclass(frozen=True)
class Study:
    """One paper's experiments, and how their rows are summarised and drawn.

    Attributes
    ----------
    replicates
        The default number.
    version
        Raised whenever a row's numbers change, so that saved rows are not mixed with new ones. A
        new experiment or method needs none: each figure counts its own fits.
    """

    name: str
    experiments: tuple[Experiment, ...]
    summarise: Callable[[pd.DataFrame], pd.DataFrame]
    draw: Callable[[pd.DataFrame], dict[str, Chart]]
    replicates: int = 100
    version: int = 1


class StudyResult:
    """The result of `run_study`.

    Attributes
    ----------
    replicates : DataFrame
        A row for each ``replicate``, ``scenario`` and ``method``: whether the fit was ``ok``, and
        what was measured of it.
    """

    def __init__(self, study: Study, replicates: pd.DataFrame, seed: int) -> None:
        self._study, self.replicates, self._seed = study, replicates, seed

    def __repr__(self) -> str:
        return self.summary().to_string(index=False, float_format="{:.3f}".format, na_rep="")

    def summary(self) -> pd.DataFrame:
        """Each ``figure``'s ``estimate`` and ``mc_se``, and the ``published`` value if any.

        ``fits`` counts those tried, and ``failed`` is the share of them that is left out.
        """
        return self._study.summarise(self.replicates)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``summary.csv``, ``replicates.csv``, ``study.json`` and the plots."""
        facts = {
            "study": self._study.name,
            "study_version": self._study.version,
            "seed": self._seed,
            "replicates": self.replicates["replicate"].nunique(),
        }
        with output_folder(folder, kind="study") as staging:
            write_csv(self.summary(), staging / "summary.csv")
            write_csv(self.replicates, staging / "replicates.csv")
            write_json(format_header("study", 1) | facts, staging / "study.json")
            write_charts(self._study.draw(self.replicates), staging)
