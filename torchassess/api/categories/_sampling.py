"""The posterior of a fit by category: each category's own chains, set side by side."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchassess._wording import listed
from torchassess.api.categories._findings import about, merged
from torchassess.api.categories._result import CategoryIndex, category_index_parts
from torchassess.api.index._result import index_origin, index_record
from torchassess.api.index._sampling import sample
from torchassess.index import FittedGLMM, element_name
from torchassess.inference import DRAW_CHECKS, Check, Posterior, Prior, Sampler, report
from torchassess.io import Categories, CategoryIndexRecord, read_arrays, write_arrays

_ESTIMATORS = ("plugin", "epsilon", "quadrature")
_JOINED_BY = {"lp": np.sum, "energy": np.sum, "diverging": np.any, "acceptance_rate": np.min}


def sample_categories(
    fit: Categories,
    index: CategoryIndex,
    sampler: Sampler,
    random_only: bool,
    priors: Mapping[str, Prior] | None,
) -> Posterior:
    """Sample one category after another. A checkpoint ends up with all their own inside it."""
    _, record, indices = category_index_parts(index)
    seeds = np.random.default_rng(sampler.seed).integers(2**62, size=len(indices)).tolist()
    found: dict[str, Posterior] = {}
    packed: dict[str, np.ndarray] = {}
    with _checkpoints(sampler.checkpoint, len(indices), packed) as paths:
        for (label, own), seed, path in zip(indices.items(), seeds, paths, strict=True):
            origin = index_origin(own)
            if fit.shared and not random_only:
                origin = replace(origin, fitted=_holding(origin.fitted, fit.shared))
            settings = replace(sampler, seed=seed, checkpoint=path)
            with about(fit.name, label):
                found[label] = sample(
                    origin, index_record(own), settings, random_only=random_only, priors=priors
                )
        posterior = _joined(fit, record, found, random_only)
        packed |= {f"draws/{name}": values for name, values in posterior.draws.items()}
        packed |= {f"stats/{name}": values for name, values in posterior.stats.items()}
    return posterior


def _holding(fitted: FittedGLMM, names: Sequence[str]) -> FittedGLMM:
    """The same fit, with these parameters taken as known."""
    free = fitted.estimate.free & ~np.isin(fitted.names, names)
    return FittedGLMM.at(fitted.glmm, fitted.estimate.theta, free, modes=fitted.modes())


@contextmanager
def _checkpoints(
    checkpoint: object, count: int, packed: dict[str, np.ndarray]
) -> Iterator[Sequence[Path | None]]:
    """Give each category a file beside `checkpoint`; at the end, put those and `packed` into it."""
    if checkpoint is None:
        yield [None] * count
        return
    whole = Path(str(checkpoint))
    paths = {f"categories/{n}": whole.with_stem(f"{whole.stem}-{n + 1}") for n in range(count)}
    earlier = read_arrays(whole) if whole.exists() else {}
    restored = [key for key in earlier.keys() & paths.keys() if not paths[key].exists()]
    for key in restored:
        paths[key].write_bytes(earlier[key].tobytes())
    yield list(paths.values())
    packed |= {key: np.fromfile(path, np.uint8) for key, path in paths.items()}
    write_arrays(packed, whole)
    for path in paths.values():
        path.unlink()


def _joined(
    fit: Categories, record: CategoryIndexRecord, found: Mapping[str, Posterior], random_only: bool
) -> Posterior:
    first = next(iter(found.values()))
    nothing = np.zeros_like(first.draws["index"])
    each = np.stack([found[k].draws["index"] if k in found else nothing for k in fit.labels], -1)
    draws = {
        name: np.concatenate(list(values.transpose(2, 0, 1, 3)), -1)
        for name, values in _derived(each).items()
    }
    fast = _fast(record)
    labels = {name: rows["name"].tolist() for name, rows in fast.groupby("quantity", sort=False)}
    if not random_only:
        draws["parameters"] = np.concatenate([p.draws["parameters"] for p in found.values()], -1)
        labels["parameters"] = [
            f"{name}[{label}]" for label, own in found.items() for name in own.labels["parameters"]
        ]
    stats = {
        name: _JOINED_BY.get(name, np.mean)([own.stats[name] for own in found.values()], axis=0)  # type: ignore[operator]
        for name in first.stats
    }
    others = {
        label: Check(tuple(f for f in own.check().findings if f.name not in DRAW_CHECKS))
        for label, own in found.items()
    }
    findings = merged(fit.name, others)
    if fit.shared and not random_only:
        message = f"The shared parameters are held at their estimates: {listed(fit.shared)}."
        findings += report("shared", "note", message)
    return Posterior(draws, stats, labels, fast.copy, findings)


def _derived(abundance: np.ndarray) -> dict[str, np.ndarray]:
    """Each quantity, from (..., rows, categories). A row with no fish has proportions of zero."""
    total = abundance.sum(axis=-1, keepdims=True)
    shares = abundance / np.where(total == 0, 1, total)
    return {"index": total, "abundance": abundance, "proportion": shares}


def _fast(record: CategoryIndexRecord) -> pd.DataFrame:
    """The name of each element of each quantity, and its three fast estimates."""
    rows = record.total.values.table[["year", "stratum"]]
    values = {name: _derived(record.values.estimates[name]) for name in _ESTIMATORS}
    tables = []
    for quantity in values["epsilon"]:
        suffixes = [""] if quantity == "index" else [f", {label}" for label in record.labels]
        table = rows.loc[rows.index.repeat(len(suffixes))].assign(quantity=quantity)
        table["name"] = [
            f"{element_name(quantity, year, stratum)[:-1]}{suffix}]"
            for year, stratum in rows.itertuples(index=False)
            for suffix in suffixes
        ]
        tables.append(table.assign(**{k: own[quantity].ravel() for k, own in values.items()}))
    return pd.concat(tables, ignore_index=True)[["name", "quantity", *rows, *_ESTIMATORS]]
