"""What an index model is built of, as one plain value."""

import warnings
from dataclasses import dataclass, replace

import spatial
from torchassess._errors import FitWarning
from torchassess.api.index._geometry import Barrier, with_barrier
from torchassess.index import SpatialGLMM
from torchassess.inference import Check
from torchassess.io import Conventions, Table


@dataclass(frozen=True, eq=False)
class Setup:
    """A model ready to be fitted, and the inputs that it came from.

    Attributes
    ----------
    hauls
        The rows that are fitted, with all their columns.
    check
        What was chosen, left out or doubted while reading.
    """

    glmm: SpatialGLMM
    conventions: Conventions
    hauls: Table
    grid: Table | None
    barrier: Barrier | None
    knots_on: str
    check: Check
    covariates: Table | None = None

    def on_mesh(self, mesh: spatial.Mesh) -> "Setup":
        """The same model on another mesh."""
        geometry = with_barrier(mesh, self.barrier, self.conventions.coordinates, [])
        ingredients = replace(self.glmm.ingredients, geometry=geometry)
        return replace(self, glmm=SpatialGLMM(ingredients, self.glmm.device))


def warn_of(check: Check, stacklevel: int = 3) -> None:
    """Tell the caller of a public method, at once, what is doubtful in its input."""
    for finding in check.findings:
        if finding.severity == "warning":
            warnings.warn(f"{finding.message} {finding.remedy}", FitWarning, stacklevel=stacklevel)
