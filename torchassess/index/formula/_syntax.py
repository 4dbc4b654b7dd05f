"""Reads the text of a formula into a tree, with R's precedence. Nothing here is executed."""

import re
from dataclasses import dataclass, field
from typing import Literal

from torchassess._errors import InputError
from torchassess._wording import quoted

MAX_LENGTH = 5_000
MAX_NESTING = 50
MAX_CHAIN = 200

_NAME = r"(?:[^\W\d_]|\.(?![0-9]))[\w.]*"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)"
    rf"|(?P<name>{_NAME})"
    r"|(?P<ticked>`[^`]+`)"
    r"""|(?P<string>"[^"]*"|'[^']*')"""
    r"|(?P<symbol>%in%|\*\*|\|\||[<>=!]=|[-+*/:^~|&!<>=(),])"
)
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# Higher binds tighter, as in R's help page "Syntax".
_BINARY = {"~": 1, "|": 2, "||": 2, "&": 3, **dict.fromkeys(_COMPARISONS, 5)}
_BINARY |= {"+": 6, "-": 6, "*": 7, "/": 7, "%in%": 8, ":": 9, "^": 11}
_PREFIX = {"~": 1, "!": 4, "+": 10, "-": 10}
_UNSPACED = ("^", ":", "/")


@dataclass(frozen=True, eq=False)
class Node:
    """A part of a formula.

    Attributes
    ----------
    kind : str
    value : str
        The column's or function's name, the operator, or the constant as it was typed.
    text : str
        The part as R prints it. Equal parts have equal text.
    children : tuple of Node
        Operands or arguments.
    keywords : tuple of (str or None)
        For a call, the name given to each argument.
    """

    kind: Literal["name", "number", "string", "call", "prefix", "binary", "brackets"]
    value: str
    text: str
    children: tuple["Node", ...] = field(default=(), repr=False)
    keywords: tuple[str | None, ...] = ()
    height: int = 0

    def is_call(self, *functions: str) -> bool:
        """Whether this is a call of one of the functions."""
        return self.kind == "call" and self.value in functions

    def is_binary(self, *operators: str) -> bool:
        """Whether this is two operands joined by one of the operators."""
        return self.kind == "binary" and self.value in operators


def parse(text: str) -> Node:
    """The tree of a formula or of any other expression."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"A formula can have at most {MAX_LENGTH:,} characters.")
    parser = _Parser(text)
    tree = parser.expression(0, 0)
    if parser.peek():
        raise parser.unexpected("Put an operator such as + between terms, and match every bracket.")
    return tree


class _Parser:
    """Precedence climbing over the tokens."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens: list[tuple[str, str, int]] = []
        self.position = 0
        start = 0
        while text[start:].strip():
            start = len(text) - len(text[start:].lstrip())
            match = _TOKEN.match(text, start)
            if match is None:
                raise self.error(start, "A column with an unusual name goes in `back-ticks`.")
            self.tokens.append((str(match.lastgroup), "^" if match[0] == "**" else match[0], start))
            start = match.end()
        self.tokens += [("end", "", len(text))] * 2

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.position + ahead][1]

    def take(self) -> str:
        self.position += 1
        return self.peek(-1)

    def error(self, start: int, remedy: str) -> InputError:
        rest = self.text[start:].strip()
        place = f"at {quoted(rest[:20])} (character {start + 1})" if rest else "at its end"
        return InputError(f"The formula {quoted(self.text)} cannot be read {place}. {remedy}")

    def unexpected(self, remedy: str) -> InputError:
        return self.error(self.tokens[self.position][2], remedy)

    def close(self) -> None:
        if self.peek() != ")":
            raise self.unexpected("A closing bracket is expected there.")
        self.take()

    def expression(self, weakest: int, depth: int) -> Node:
        """Read operands and the operators between them that bind tighter than `weakest`."""
        if depth > MAX_NESTING:
            raise InputError(f"A formula can be nested at most {MAX_NESTING} deep.")
        left = self.operand(depth)
        while (power := _BINARY.get(self.peek(), 0)) > weakest:
            operator = self.take()
            right = self.expression(power - (operator == "^"), depth + 1)
            gap = "" if operator in _UNSPACED else " "
            text = gap.join([left.text, operator, right.text])
            left = _branch("binary", operator, text, left, right)
        return left

    def operand(self, depth: int) -> Node:
        kind, token, _ = self.tokens[self.position]
        if kind == "end" or (kind == "symbol" and token != "(" and token not in _PREFIX):
            raise self.unexpected("A column's name is expected there.")
        self.take()
        if token in _PREFIX:
            inner = self.expression(_PREFIX[token], depth + 1)
            return _branch("prefix", token, token + inner.text, inner)
        if token == "(":
            inner = self.expression(0, depth + 1)
            self.close()
            return _branch("brackets", "(", f"({inner.text})", inner)
        if kind == "number":
            number = token.removesuffix("L")
            return Node("number", number, f"{float(number):.15g}" + token[len(number) :])
        if kind == "string":
            return Node("string", token[1:-1], f'"{token[1:-1]}"')
        name = token.strip("`")
        if self.peek() == "(":
            return self.call(name, depth)
        return Node("name", name, name if re.fullmatch(_NAME, name) else token)

    def call(self, function: str, depth: int) -> Node:
        self.take()
        arguments: list[Node] = []
        keywords: list[str | None] = []
        while self.peek() not in (")", "") and (not arguments or self.peek() == ","):
            if arguments:
                self.take()
            keywords.append(None)
            if self.tokens[self.position][0] == "name" and self.peek(1) == "=":
                keywords[-1] = self.take()
                self.take()
            arguments.append(self.expression(0, depth + 1))
        self.close()
        shown = ", ".join(
            f"{keyword} = {argument.text}" if keyword else argument.text
            for keyword, argument in zip(keywords, arguments, strict=True)
        )
        text = f"{function}({shown})"
        return _branch("call", function, text, *arguments, keywords=tuple(keywords))


def _branch(
    kind: Literal["call", "prefix", "binary", "brackets"],
    value: str,
    text: str,
    *children: Node,
    keywords: tuple[str | None, ...] = (),
) -> Node:
    height = 1 + max((child.height for child in children), default=0)
    if height > MAX_CHAIN:
        raise InputError(f"A formula can join at most {MAX_CHAIN} parts in a row.")
    return Node(kind, value, text, children, keywords, height)
