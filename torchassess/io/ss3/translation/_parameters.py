"""Parameters: their bounds, priors and changes over time, and the links between them."""

import math
from dataclasses import dataclass
from typing import Any

from torchassess.io.ss3.files._parameters import DeviationVector, ParameterLine, Variation
from torchassess.io.ss3.translation._context import Fields, Reading, safe_name

_BLOCK_EFFECTS = ("multiply", "add", "replace", "add")
_TREND_SCALES = {-1: "offset", -2: "natural", -3: "share"}
_STEP_FUNCTION = 3
HOLD_LAST = 20


@dataclass(frozen=True)
class Offset:
    """A parameter that is an offset to another."""

    own: ParameterLine
    base: ParameterLine
    effect: str = "add"


def is_constant(parameter: ParameterLine, value: float | None = None) -> bool:
    """Say whether a parameter is neither estimated nor varying, and has `value` if one is given."""
    held = parameter.phase < 0 and parameter.variation is None
    return held and value in (None, parameter.value)


def bounded(context: Reading, source: ParameterLine | DeviationVector) -> Fields:
    """Return the bounds and phase of a parameter or vector."""
    if source.phase == 0:
        context.refuse(f"phase 0 for {source.label}; write 1 to estimate it or -1 to fix it")
    if source.phase < 0 or source.low >= source.high:
        limits = {"lower": source.low, "upper": source.high} if source.low < source.high else {}
        return {**limits, "fixed": True}
    return {"lower": source.low, "upper": source.high, "phase": max(source.phase, 1)}


def series(context: Reading, source: DeviationVector) -> Fields | None:
    """Return the part of a vector of deviations that lies before the forecast."""
    inside = source.years <= context.size.end_year
    if not inside.any():
        return None
    years, values = source.years[inside].tolist(), source.values[inside]
    span = {"first_year": years[0], "last_year": years[-1]}
    return {**span, **bounded(context, source), "values": values.tolist() if values.any() else ()}


class Linker:
    """Replaces the parsed parameters in a tree of dictionaries by the model's own.

    A parameter is defined where it first appears, and later places are made relative to that one.
    """

    def __init__(self, context: Reading) -> None:
        self._context = context
        self._names: dict[int, str] = {}
        self._pending: list[tuple[Fields, ParameterLine]] = []
        groups = context.control.groups
        self._selectivity = {id(one) for one in groups.get("selparm", [])}
        self.labels: dict[str, str] = {}

    def link(self, model: Fields) -> Fields:
        """Return the tree with every parameter in place."""
        linked = self._convert(model, "")
        linked["shared"] = shared = {}
        groups = self._context.control.groups
        bases = {id(base): base for _, base in self._pending}
        others = [one for name in groups if name != "F_rate" for one in groups[name]]
        unused = []
        for one in [*bases.values(), *others]:
            if id(one) in self._names:
                continue
            counts = self._prior(one) is not None or self._is_soft(one)
            varies = one.variation is not None and one.variation.deviations is not None
            if counts or varies or id(one) in bases:
                name = safe_name(one.label)
                shared[name] = self._convert(one, f"shared.{name}")
            elif one.phase > 0:
                unused.append(one.label)
        if unused:
            self._context.notes.append(
                f"Left out, because nothing that is fitted depends on them: {', '.join(unused)}."
            )
        for fields, base in self._pending:
            fields["relative_to"] = self._names[id(base)]
        return linked

    def _convert(self, node: Any, name: str) -> Any:
        if isinstance(node, dict):
            prefix = f"{name}." if name else ""
            return {key: self._convert(child, prefix + key) for key, child in node.items()}
        if isinstance(node, list) and node and isinstance(node[0], dict | ParameterLine | Offset):
            return [self._convert(child, f"{name}.{place}") for place, child in enumerate(node)]
        if not isinstance(node, ParameterLine | Offset):
            return node
        source = node.own if isinstance(node, Offset) else node
        if id(source) in self._names:
            return {"relative_to": self._names[id(source)]}
        self._names[id(source)], self.labels[name] = name, source.label
        fields = self._define(source)
        if source.variation is not None:
            fields |= self._convert(self._variation(source, source.variation), name)
        if isinstance(node, Offset):
            fields["effect"] = node.effect
            self._pending.append((fields, node.base))
        return fields

    def _is_soft(self, source: ParameterLine) -> bool:
        wanted = self._context.files.starter.soft_bounds and id(source) in self._selectivity
        return wanted and source.written_phase > 0 and source.low < source.high

    def _define(self, source: ParameterLine) -> Fields:
        fields = {"value": source.value, **bounded(self._context, source)}
        if not fields.get("fixed") and not source.low <= source.value <= source.high:
            fields["value"] = min(max(source.value, source.low), source.high)
            self._context.notes.append(f"{source.label} starts outside its bounds: moved onto one.")
        return {**fields, "prior": self._prior(source), "soft_bounds": self._is_soft(source)}

    def _prior(self, source: ParameterLine) -> Fields | None:
        kind, mean, sd = source.prior_type, source.prior_mean, source.prior_sd
        counted = source.phase > 0 or self._context.files.starter.priors_on_fixed_parameters
        # Stock Synthesis skips a prior whose support the lower bound does not respect.
        skipped = (kind in (3, 4) and source.low <= 0) or (kind == 5 and source.low < 0)
        if kind <= 0 or not counted or skipped:
            return None
        limits = {"lower": source.low, "upper": source.high}
        if kind == 1:
            return {"kind": "symmetric_beta", "strength": sd, **limits}
        if kind in (3, 4):
            median = math.exp(min(mean - 0.5 * sd**2 * (kind == 4), 700))
            return {"kind": "lognormal", "median": median, "log_sd": sd}
        if kind in (2, 5, 6):
            name = {2: "beta", 5: "gamma", 6: "normal"}[kind]
            return {"kind": name, "mean": mean, "sd": sd, **(limits if kind == 2 else {})}
        self._context.refuse(f"prior type {kind} for {source.label}", source.place)
        return None

    def _variation(self, source: ParameterLine, variation: Variation) -> Fields:
        context = self._context
        if context.control.bounding_method == 2:
            context.refuse("time-varying parameters kept within their base's bounds (method 2)")
        trends = variation.block_pattern < 0
        return {
            "trend": self._trend(variation) if trends else None,
            "blocks": [] if trends else self._blocks(variation),
            "covariates": self._covariates(source, variation),
            "deviations": self._deviations(source, variation),
        }

    def _trend(self, variation: Variation) -> Fields:
        size = self._context.size
        return {
            "first_year": size.start_year,
            "last_year": size.end_year,
            "scale": _TREND_SCALES[variation.block_pattern],
            **dict(zip(("final", "midpoint", "width"), variation.block_parameters, strict=True)),
        }

    def _blocks(self, variation: Variation) -> list[Fields]:
        size, function, blocks = self._context.size, variation.block_function, []
        previous = None
        for (first, last), own in zip(variation.blocks, variation.block_parameters, strict=True):
            steps = function == _STEP_FUNCTION and previous is not None
            value = Offset(own, previous) if steps and previous else own
            if (first <= size.end_year or own.phase < 0) and last >= size.start_year:
                span = {"first_year": first, "last_year": last}
                blocks.append({**span, "value": value, "effect": _BLOCK_EFFECTS[function]})
            elif steps and last < size.start_year:
                self._context.refuse(f"{own.label}, a step before the first year", own.place)
            previous = own
        return blocks

    def _covariates(self, source: ParameterLine, variation: Variation) -> list[Fields]:
        link, context = variation.environment_link, self._context
        if not variation.environment_variable:
            return []
        if link not in (1, 2):
            context.refuse(f"environmental link {link} in {source.label}", source.place)
            return []
        rows = context.data.environment
        rows = rows.select(rows["variable"] == variation.environment_variable)
        if (rows["year"] < 0).any():
            context.refuse(f"centring of environmental variable {variation.environment_variable}")
        end = context.size.end_year + context.files.forecast.years
        years = range(context.size.start_year, end + 1)
        table = {year: value for year, value in rows.tuples("year", "value") if year in years}
        if min(table, default=end + 1) > context.size.end_year:
            return []
        data = {"year": list(table), "value": list(table.values())}
        effect = "multiply" if link == 1 else "add"
        return [{"data": data, "slope": variation.environment_parameters[0], "effect": effect}]

    def _deviations(self, source: ParameterLine, variation: Variation) -> Fields | None:
        if variation.deviations is None:
            return None
        sd, correlation = variation.deviation_parameters
        held, link = divmod(variation.deviation_link, HOLD_LAST)
        if held > 1 or not (link in (1, 2, 3) or (link == 4 and is_constant(correlation, 0))):
            what = f"deviation link {variation.deviation_link} in {source.label}"
            self._context.refuse(what + " with autocorrelation" * (link == 4), source.place)
        fields = series(self._context, variation.deviations)
        effect = "multiply" if link == 1 else "add"
        holds = held == 1 and not self._context.read_as(16)  # which forgets the request
        own = {"sd": sd, "effect": effect, "persistence": float(link == 3), "hold_last": holds}
        return fields and fields | own
