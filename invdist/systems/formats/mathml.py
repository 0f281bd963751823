"""libSBML's syntax trees as postfix instructions."""

import math
from collections.abc import Mapping
from typing import Any

import libsbml

from invdist.errors import InputError
from invdist.systems.expressions.expansion import TIME
from invdist.systems.expressions.parser import Call, Expression, Instruction


def _by_type(table: Mapping[str, Any]) -> dict[int, Any]:
    return {getattr(libsbml, f"AST_{name.upper()}"): value for name, value in table.items()}


_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_CONSTANTS = _by_type({"constant_e": math.e, "constant_pi": math.pi, "constant_true": 1.0, "constant_false": 0.0})
# Functions of one argument, as the operations to apply in turn.
_UNARY = _by_type(
    {f"function_{name}": [name] for name in ("abs", "exp", "floor", *_RECIPROCALS.values())}
    | {f"function_arc{name}": [f"a{name}"] for name in _RECIPROCALS.values()}
    | {f"function_{name}": [other, "reciprocal"] for name, other in _RECIPROCALS.items()}
    | {f"function_arc{name}": ["reciprocal", f"a{other}"] for name, other in _RECIPROCALS.items()}
    | {"function_ln": ["log"], "function_ceiling": ["ceil"], "logical_not": ["not"], "minus": ["neg"]}
)
_BINARY = _by_type({"divide": "div", "power": "pow", "function_power": "pow", "function_rem": "rem"})
_RELATIONS = _by_type(
    {f"relational_{name}": name for name in ("eq", "lt", "gt")}
    | {"relational_neq": "ne", "relational_leq": "le", "relational_geq": "ge"}
)
# Operations on any number of arguments, with their value on none.
_FOLDS = _by_type(
    {"times": ("mul", 1.0), "logical_and": ("and", 1.0), "logical_or": ("or", 0.0), "logical_xor": ("xor", 0.0)}
    | {"function_min": ("min", math.nan), "function_max": ("max", math.nan)}
)


def from_mathml(tree: Any, place: str, renamed: Mapping[str, Instruction]) -> Expression:
    """`renamed` replaces names, such as a reaction's local parameters."""
    if tree is None:
        raise InputError(f"{place} has no formula.")
    code: list[Instruction] = []
    # A stack, since libSBML makes a long sum a deep tree.
    pending = [tree]
    while pending:
        item = pending.pop()
        if isinstance(item, str):
            code.append(renamed.get(item, item))
        elif isinstance(item, float | Call):
            code.append(item)
        else:
            pending += reversed(_postfix(item, place))
    return Expression(tuple(code), place)


def _postfix(node: Any, place: str) -> list[Any]:
    """One node as its children and instructions."""
    kind, children = node.getType(), [node.getChild(k) for k in range(node.getNumChildren())]
    if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
        return [float(node.getValue())]
    if kind in _CONSTANTS:
        return [_CONSTANTS[kind]]
    if kind in _FOLDS:
        operation, empty = _FOLDS[kind]
        return [*(children[:1] or [empty]), *(item for child in children[1:] for item in (child, Call(operation, 2)))]
    match kind, children:
        case libsbml.AST_NAME_TIME, _:
            return [TIME]
        case libsbml.AST_NAME | libsbml.AST_FUNCTION, []:
            return [node.getName()]
        case libsbml.AST_FUNCTION, _:
            return [*children, Call(node.getName(), len(children), builtin=False)]
        case libsbml.AST_PLUS, _:
            return [*children, Call("sum", len(children))]
        case libsbml.AST_MINUS, [a, b]:
            return [a, b, Call("neg", 1), Call("sum", 2)]
        case libsbml.AST_FUNCTION_ROOT, [*degree, a] if len(degree) < 2:
            return [a, 1.0, *(degree or [2.0]), Call("div", 2), Call("pow", 2)]
        case libsbml.AST_FUNCTION_LOG, [*base, a] if len(base) < 2:
            return [a, Call("log", 1), *(base or [10.0]), Call("log", 1), Call("div", 2)]
        case libsbml.AST_FUNCTION_FACTORIAL, [a]:
            return [a, 1.0, Call("sum", 2), Call("lgamma", 1), Call("exp", 1)]
        case libsbml.AST_FUNCTION_PIECEWISE, [_, *_]:
            # Values alternate with their conditions, and the last may be an `otherwise`.
            pairs = list(zip(children[1::2], children[::2], strict=False))
            otherwise = [children[-1]]
            if len(children) % 2 == 0:
                # The logarithm of the last condition is 0 where it holds, and makes the value undefined elsewhere.
                condition, value = pairs.pop()
                otherwise = [value, condition, Call("log", 1), Call("sum", 2)]
            return [*(item for pair in pairs for item in pair), *otherwise, *[Call("if", 3)] * len(pairs)]
        case _, [a] if kind in _UNARY:
            return [a, *(Call(operation, 1) for operation in _UNARY[kind])]
        case _, [a, b] if kind in _BINARY:
            return [a, b, Call(_BINARY[kind], 2)]
        case _, [_, _, *_] if kind in _RELATIONS:
            tests = [(a, b, Call(_RELATIONS[kind], 2)) for a, b in zip(children, children[1:], strict=False)]
            return [*(item for test in tests for item in test), *[Call("and", 2)] * (len(tests) - 1)]
    feature = "delays" if kind == libsbml.AST_FUNCTION_DELAY else f"{libsbml.formulaToL3String(node):.60}"
    raise InputError(f"{place}: invdist does not support {feature}.")
