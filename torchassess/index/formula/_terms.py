"""Expands the right-hand side of a formula into terms, by the rules of R's ``terms``."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

from torchassess._errors import InputError
from torchassess._wording import quoted
from torchassess.index.formula._functions import columns_in
from torchassess.index.formula._syntax import Node

MAX_TERMS = 500

Term = tuple[Node, ...]
_Terms = list[frozenset[str]]


@dataclass(frozen=True)
class Slopes:
    """The terms before a bar, whose coefficients are drawn together for each level of `group`."""

    effects: "Terms"
    group: Term

    @property
    def label(self) -> str:
        """Such as ``1 + depth | vessel``."""
        effects = [str(int(self.effects.intercept)), *map(term_label, self.effects.fixed)]
        return f"{' + '.join(effects)} | {term_label(self.group)}"


@dataclass(frozen=True)
class Terms:
    """What a formula asks for. Each term is a product of expressions.

    Attributes
    ----------
    fixed : tuple of Term
        Main effects first, then interactions of two, and so on.
    groups : tuple of Term
        What follows the bar in each random intercept.
    slopes : tuple of Slopes
        The bars that have more than an intercept before them.
    smooths, offsets, varying : tuple of Node
        The calls of ``s``, ``offset`` and ``varying``.
    """

    intercept: bool
    fixed: tuple[Term, ...]
    groups: tuple[Term, ...] = ()
    slopes: tuple[Slopes, ...] = ()
    smooths: tuple[Node, ...] = ()
    offsets: tuple[Node, ...] = ()
    varying: tuple[Node, ...] = ()


def expand(side: Node) -> Terms:
    """The terms of a right-hand side."""
    expander = _Expander()
    terms = expander.ordered(expander.sum(side, adding=True))
    for term in terms:
        for node in term:
            if len(term) > 1 and _is_special(node):
                raise InputError(
                    f"{quoted(node.text)} cannot be part of an interaction. Add it with + alone."
                )
    alone = [term[0] for term in terms]
    bars = [each for node in alone if _is_bar(node) for each in _bar(node)]
    groups = [each.group for each in bars if not each.effects.fixed]
    return Terms(
        intercept=expander.intercept,
        fixed=tuple(term for term in terms if not _is_special(term[0])),
        groups=tuple({frozenset(node.text for node in term): term for term in groups}.values()),
        slopes=tuple({each.label: each for each in bars if each.effects.fixed}.values()),
        varying=tuple(node for node in alone if node.is_call("varying")),
        smooths=tuple(node for node in alone if node.is_call("s")),
        offsets=tuple(node for node in alone if node.is_call("offset")),
    )


def term_label(term: Term) -> str:
    """A term as R prints it."""
    return ":".join(node.text for node in term)


class _Expander:
    """Holds the expressions in the order of their first appearance, which orders each term."""

    def __init__(self) -> None:
        self.expressions: dict[str, Node] = {}
        self.intercept = True

    def ordered(self, terms: _Terms) -> list[Term]:
        return [
            tuple(node for text, node in self.expressions.items() if text in term)
            for term in sorted(terms, key=len)
        ]

    def sum(self, node: Node, *, adding: bool) -> _Terms:
        """The terms of `node`. Under a minus sign, `adding` is false, and 0 and 1 swap roles."""
        if node.kind == "number" and float(node.value) in (0, 1):
            self.intercept = (float(node.value) == 1) == adding
            return []
        if node.kind in ("name", "call") or _is_bar(node):
            if not _is_bar(node) and not columns_in(node):
                raise InputError(f"The term {quoted(node.text)} uses no column.")
            self.expressions.setdefault(node.text, node)
            return [frozenset([node.text])]
        if node.kind == "brackets" or (node.kind == "prefix" and node.value == "+"):
            return self.sum(node.children[0], adding=adding)
        if node.kind == "prefix" and node.value == "-":
            self.sum(node.children[0], adding=not adding)
            return []
        if node.is_binary("^"):
            return self.power(node, adding=adding)
        if node.is_binary("+", "-", "*", ":", "/", "%in%"):
            left = self.sum(node.children[0], adding=adding)
            right = self.sum(node.children[1], adding=adding != (node.value == "-"))
            return _combine(node, left, right)
        raise InputError(
            f"{quoted(node.text)} is not a term. Put arithmetic inside I(), a random intercept in "
            "brackets as (1 | group), and an unusual column name in `back-ticks`."
        )

    def power(self, node: Node, *, adding: bool) -> _Terms:
        base, exponent = node.children
        terms = self.sum(base, adding=adding)
        if len(terms) < 2:
            # R reads depth^2 as depth, which is never what was meant.
            raise InputError(
                f"In a formula, ^ makes interactions. For a power, write I({node.text[:60]})."
            )
        if exponent.kind != "number" or float(exponent.value) not in range(1, MAX_TERMS):
            raise InputError(f"The power in {quoted(node.text)} must be a small whole number.")
        crossed = terms
        for _ in range(min(int(float(exponent.value)), len(terms)) - 1):
            crossed = _products(terms, crossed)
        return crossed


def _combine(node: Node, left: _Terms, right: _Terms) -> _Terms:
    if node.value == "+":
        return _distinct(left + right)
    if node.value == "-":
        return [term for term in left if term not in right]
    if not left or not right:
        raise InputError(
            f"Each side of {quoted(node.value)} in {quoted(node.text)} needs a column. "
            "Put arithmetic inside I()."
        )
    if node.value == ":":
        return _products(left, right)
    if node.value == "*":
        return _distinct(left + right + _products(left, right))
    if node.value == "/":
        return _distinct(left + _products([frozenset().union(*left)], right))
    return _products(left, [frozenset().union(*right)])


def _products(left: _Terms, right: _Terms) -> _Terms:
    return _distinct(first | second for first, second in itertools.product(left, right))


def _distinct(terms: Iterable[frozenset[str]]) -> _Terms:
    seen: dict[frozenset[str], None] = {}
    for term in terms:
        seen[term] = None
        if len(seen) > MAX_TERMS:
            raise InputError(f"A formula can expand to at most {MAX_TERMS} terms.")
    return list(seen)


def _is_bar(node: Node) -> bool:
    return node.kind == "brackets" and node.children[0].is_binary("|", "||")


def _is_special(node: Node) -> bool:
    return _is_bar(node) or node.is_call("s", "offset", "varying")


def _bar(bar: Node) -> list[Slopes]:
    """``(1 | a/b)`` is ``(1 | a) + (1 | a:b)``, and ``(x || a)`` is ``(1 | a) + (0 + x | a)``."""
    before, grouping = bar.children[0].children
    effects = expand(before)
    if effects != Terms(effects.intercept, effects.fixed) or effects == Terms(False, ()):
        raise InputError(
            f"In {quoted(bar.text)}, 1 or some columns must come before the bar, as in "
            "(1 | vessel) or (1 + depth | vessel)."
        )
    pieces = [effects]
    if bar.children[0].value == "||":
        pieces = [Terms(True, ())] * effects.intercept + [Terms(False, (t,)) for t in effects.fixed]
    expander = _Expander()
    groups = expander.ordered(expander.sum(grouping, adding=True))
    nodes = expander.expressions.values()
    if not groups or any(_is_special(node) or node.is_call("poly") for node in nodes):
        raise InputError(f"In {quoted(bar.text)}, a column must follow the bar.")
    return [Slopes(piece, group) for group in groups for piece in pieces]
