"""What the translation of every part needs: the files, the lambdas and the list of refusals."""

from typing import Any

import numpy as np

from torchassess._errors import InputError
from torchassess.io.ss3.files._data import FleetLine
from torchassess.io.ss3.files._fishing import HYBRID_PHASE
from torchassess.io.ss3.files._folder import ModelFiles

Fields = dict[str, Any]

# Stock Synthesis's codes for the likelihood components.
INDEX, DISCARD, MEAN_SIZE, LENGTHS, AGES, SIZE_FREQUENCY, SIZE_AT_AGE, CATCH = range(1, 9)
INITIAL_CATCH, RECRUITMENT, PRIORS, DEVIATIONS = range(9, 13)
TAG_FLEETS, TAG_TOTALS, BALLPARK, INITIAL_REGIME = range(15, 19)
DEPLETION_UNITS = 34


def safe_name(label: str) -> str:
    """Return a label without the dots that separate the steps of a parameter's name."""
    return label.replace(".", "_")


class Reading:
    """The files of one model, and what has been found in them so far."""

    def __init__(self, files: ModelFiles, release: int) -> None:
        self.release = release
        #: The releases at which something that this model uses changed.
        self.changes: set[int] = set()
        self.files, self.data = files, files.data
        self.control = files.control
        self.size = files.data.dimensions
        self.refusals, self.notes = list(files.findings.unsupported), list(files.findings.notes)
        self.empirical = files.control.structure.empirical_weights
        self.spans = self.size.season_months / self.size.season_months.sum()
        self.length_bins = files.data.population_length_bins.copy()
        self.length_bins[0] = self.length_bins[0] or 0.001
        edges = np.append(self.length_bins, 2 * self.length_bins[-1] - self.length_bins[-2])
        self.midpoints = (edges[1:] + edges[:-1]) / 2
        self.final_phase = self._final_phase()

    def refuse(self, what: str, place: str | None = None) -> None:
        """Note an option that cannot be translated."""
        self.refusals.append(what if place is None else f"{what} ({place})")

    def older_than(self, release: int) -> bool:
        """Say whether the model is read as a release before 3.30.`release` would read it."""
        self.changes.add(release)
        return self.release < release

    def read_as(self, release: int) -> bool:
        """Say whether the model is read as just this release would read it."""
        return self.older_than(release + 1) and not self.older_than(release)

    def stop_if_refused(self) -> None:
        """Raise one error that names every option refused so far."""
        if self.refusals:
            listing = "".join(f"\n  - {each}" for each in dict.fromkeys(self.refusals))
            raise InputError(
                f"{self.files.paths[0].parent} uses Stock Synthesis options that torchassess does "
                f"not support, and that could change the result:{listing}\n"
                "Change these, or write the model in TOML."
            )

    def emphasis(
        self, component: int, fleet: FleetLine | int | None = None, method: int = 0
    ) -> float:
        """Return a lambda, of a fleet or a tag group, as it stands in the last phase."""
        value, own = 1.0, fleet.number if isinstance(fleet, FleetLine) else fleet
        rows = self.control.lambdas.tuples("component", "fleet", "phase", "method", "value")
        for code, number, phase, own_method, given in rows:
            same = own in (None, number) and method in (0, own_method)
            if code == component and same and phase <= self.final_phase:
                value = given
        return value

    def adjustment(self, factor: int, fleet: FleetLine) -> float:
        """Return a variance adjustment: added for factors 1 to 3, and multiplied for the rest."""
        return self.control.variance_adjustments.get((factor, fleet.number), float(factor > 3))

    def _final_phase(self) -> int:
        control, recruitment = self.control, self.control.recruitment
        items = [one for group in control.groups.values() for one in group]
        vectors = [recruitment.early, recruitment.main, recruitment.late, *control.deviations]
        phases = [one.phase for one in items if one.phase != HYBRID_PHASE]
        phase = max(1, *phases, *(one.phase for one in vectors))
        # A depletion survey takes a first phase for itself, and all others move up by one.
        units = self.data.index_settings["units"]
        for number, setup in control.catchability.items():
            if units[number - 1] == DEPLETION_UNITS and setup.link_info < 2:
                if setup.link_info == 1 or self.files.starter.last_phase <= phase:
                    self.refuse("a depletion survey that ends the estimation early")
                return phase + 1
        return phase
