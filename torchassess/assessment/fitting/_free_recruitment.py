"""Free recruitments, whose arithmetic mean is R0 (Maunder & Deriso 2003, eqs 7 and 8)."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchassess.assessment.parts._parameters import Estimable
from torchassess.assessment.population._population import Population
from torchassess.assessment.population._values import Resolver
from torchassess.inference import Parameter as Declaration

_RUN = "recruitment.deviations"


class _MeanOfOne(Resolver):
    def stored(self, part: Estimable) -> Tensor:
        numbers = super().stored(part)
        if part.dotted_name != _RUN:
            return numbers
        return numbers - numbers.logsumexp(0) + math.log(len(numbers))


class FreeRecruitment(Population):
    """For a model whose main deviations are log(R / R0), which are shifted so R / R0 averages 1.

    That leaves their common level without effect, so the largest is held.
    """

    def resolver(self) -> Resolver:
        """Return the parameters' present values."""
        return _MeanOfOne(self._store)

    def inference_parameters(self) -> dict[str, Declaration]:
        """Return the parameters' declarations, with one recruitment held."""
        declared, name = super().inference_parameters(), f"{_RUN}.values"
        values = self.get_parameter(name).numpy(force=True)
        held = np.arange(len(values)) == values.argmax()
        # A year class that no sample shows would fall without end.
        lower = np.minimum(values, values.max() - 12)
        return declared | {name: replace(declared[name], fixed=held, lower=lower)}
