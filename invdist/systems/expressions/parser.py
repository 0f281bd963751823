"""Arithmetic text to postfix instructions. Nothing is ever passed to `eval`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

from invdist.errors import InputError
from invdist.systems import limits

NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{NUMBER}|{NAME}|\*\*|[<>=!]=|\S")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "’": "'", "′": "'", "\u200b": None})
_COMPARISONS = {"<": "lt", ">": "gt", "<=": "le", ">=": "ge", "==": "eq", "!=": "ne"}
_OPERATIONS = {"*": "mul", "/": "div", "^": "pow", "**": "pow", "&": "and", "|": "or"} | _COMPARISONS


class Call(NamedTuple):
    """Replace the top `count` values of the stack by a function of them. The user cannot redefine a `builtin`."""

    name: str
    count: int  # type: ignore[assignment]
    builtin: bool = True


Instruction = float | str | Call


@dataclass(frozen=True)
class Expression:
    """Numbers, names and calls in postfix order, and where they came from, for messages."""

    code: tuple[Instruction, ...]
    place: str


@dataclass(frozen=True)
class Dialect:
    """How tightly each operator binds, and which words are special."""

    binding: Mapping[str, int]
    sign_binding: int
    xpp: bool = False


STANDARD = Dialect(
    {"|": 1, "&": 2, "+": 4, "-": 4, "*": 6, "/": 6, "^": 7, "**": 7} | dict.fromkeys(_COMPARISONS, 3), 6
)
# XPPAUT ignores case, groups every operator from the left, and binds comparisons as tightly as powers.
XPP = Dialect({**STANDARD.binding, "|": 4, "&": 6} | dict.fromkeys(_COMPARISONS, 7), 6, xpp=True)


def plain(text: str) -> str:
    """Undo what word processors and PDFs do to operators."""
    powers = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
    return re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda run: "^" + run[0].translate(powers), text.translate(_TYPOGRAPHY))


def parse(text: object, place: str, dialect: Dialect = STANDARD) -> Expression:
    if isinstance(text, str):
        return Expression(_Parser(text, place, dialect).parse(), place)
    try:
        if not isinstance(text, bool):
            return Expression((float(text),), place)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{place}: expected a number or an expression, not {text!r:.60}.")


class _Parser:
    def __init__(self, text: str, place: str, dialect: Dialect) -> None:
        self.place, self.dialect = place, dialect
        self.tokens = [*_TOKEN.findall(plain(text).lower() if dialect.xpp else plain(text)), ""]
        self.position = 0
        self.code: list[Instruction] = []
        if len(self.tokens) > 2 * limits.OPERATIONS:
            raise InputError(f"{place}: the expression is longer than the limit of {limits.OPERATIONS} operations.")

    @property
    def token(self) -> str:
        return self.tokens[self.position]

    def parse(self) -> tuple[Instruction, ...]:
        self.expression(0, 0)
        self.expect("")
        return tuple(self.code)

    def fail(self, expected: str) -> NoReturn:
        before = "".join(self.tokens[max(0, self.position - 10) : self.position])
        found = repr(self.token) if self.token else "the end"
        hint = " Write decimals with a point." if self.token == "," and before[-1:].isdigit() else ""
        where = f" after '{before}'" if before else ""
        raise InputError(f"{self.place}: expected {expected}{where}, but found {found}.{hint}")

    def accept(self, token: str) -> bool:
        found = self.token == token
        self.position += found
        return found

    def expect(self, token: str) -> None:
        if not self.accept(token):
            self.fail({"": "an operator such as *", ")": "an operator or ')'"}.get(token, repr(token)))

    def expression(self, outer: int, depth: int) -> None:
        """Read operands and operators for as long as they bind more tightly than `outer`."""
        if depth > 3 * limits.NESTING:  # a bracket can hold a sum, a product and a power
            raise InputError(f"{self.place}: the expression is nested beyond the limit of {limits.NESTING} levels.")
        self.operand(outer, depth)
        compared = False
        while (binding := self.dialect.binding.get(self.token, 0)) > outer:
            if self.token in "+-":
                # One instruction for the whole sum keeps the cost of a long one linear.
                terms = 1
                while (negative := self.accept("-")) or self.accept("+"):
                    self.expression(binding, depth + 1)
                    self.code += [Call("neg", 1)] * negative
                    terms += 1
                self.code.append(Call("sum", terms))
                continue
            operation = _OPERATIONS[self.token]
            if compared and self.token in _COMPARISONS and not self.dialect.xpp:
                self.fail("& between two comparisons")
            compared = self.token in _COMPARISONS
            self.position += 1
            self.expression(binding - (operation == "pow" and not self.dialect.xpp), depth + 1)
            self.code.append(Call(operation, 2))

    def operand(self, outer: int, depth: int) -> None:
        token = self.token
        if self.accept("-") or self.accept("+"):
            self.expression(max(outer, self.dialect.sign_binding), depth + 1)
            self.code += [Call("neg", 1)] * (token == "-")
        elif self.accept("("):
            self.expression(0, depth + 1)
            self.expect(")")
        elif self.dialect.xpp and self.accept("if"):
            for word in ("then", "else", None):
                self.expect("(")
                self.expression(0, depth + 1)
                self.expect(")")
                if word:
                    self.expect(word)
            self.code.append(Call("if", 3))
        elif re.fullmatch(NUMBER, token):
            self.position += 1
            self.code.append(float(token))
        elif re.fullmatch(NAME, token):
            self.position += 1
            if not self.accept("("):
                self.code.append(token)
                return
            count = 0
            while count == 0 or self.accept(","):
                self.expression(0, depth + 1)
                count += 1
            self.expect(")")
            is_xpp_mod = self.dialect.xpp and (token, count) == ("mod", 2)
            self.code.append(Call("xpp mod", 2) if is_xpp_mod else Call(token, count, builtin=False))
        else:
            self.fail("a number, a name or '('")
