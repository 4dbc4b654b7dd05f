"""How much the standard errors depend on the seed of the sketched trace."""

import numpy as np
from _harness import make_parser, markdown_table
from _surveys import reference_case

import torchassess as ta
from torchassess.index.model._fitted import FittedGLMM
from torchassess.index.predict._series import abundance_index
from torchassess.inference.laplace.latent import _second_order
from torchassess.inference.laplace.latent._estimate import LatentEstimate

SEEDS = 8


def spreads(fit: ta.IndexFit, index: ta.Index) -> list[float]:
    """Return the largest relative standard deviation, over seeds, of each kind of error."""
    first, cells, years = fit._fitted.estimate, index._record.cells, index["year"].tolist()
    errors = []
    for _second_order._SEED in range(SEEDS):
        estimate = LatentEstimate(first.states, first.theta, first.free)
        estimate.drifts = first.drifts
        table = abundance_index(FittedGLMM(fit._fitted.glmm, estimate), cells, years, 1, 0.95).table
        parameters = estimate.covariance.diagonal().sqrt().numpy()[first.free]
        errors.append((parameters, table["plugin_log_se"], table["log_se"]))
    return [np.log(kind).std(axis=0, ddof=1).max() for kind in zip(*errors, strict=True)]


def main() -> None:
    shared, rows = make_parser(__doc__).parse_args().shared, []
    for name in ("pcod_delta_gamma", "dogfish_offset"):
        case = reference_case(shared, name)
        fit = ta.IndexModel(
            case.formula, case.hauls, effort=case.effort, family=case.family, mesh=case.mesh
        ).fit()
        rows.append([f"`{name}`", *(f"{each:.2%}" for each in spreads(fit, fit.index(case.grid)))])
    print(markdown_table(("Case", "Parameters' errors", "`plugin_log_se`", "`log_se`"), rows))


if __name__ == "__main__":
    main()
