"""A model written out for a reader."""

from collections.abc import Mapping
from typing import Any

from invdist.systems.expressions.expansion import TIME
from invdist.systems.expressions.parsed_model import Model, map_leaves
from invdist.systems.expressions.parser import Call, Expression

_LONGEST = 600  # Characters of one formula, and
_MOST = 300  # formulas of each kind: more than a page can usefully show.
_COMPARISONS = {"lt": "<", "gt": ">", "le": "<=", "ge": ">=", "eq": "==", "ne": "!="}
# Each operator's sign and how tightly it binds. A sum binds by 4, and a name or a call by 9.
_INFIX = {"or": (" | ", 1), "and": (" & ", 2), "mul": ("*", 6), "div": ("/", 6), "pow": ("^", 8)} | {
    name: (f" {sign} ", 3) for name, sign in _COMPARISONS.items()
}


def described(model: Model) -> dict[str, Any]:
    """The "equations", and the "functions" and "parameters" that they use, as plain JSON."""
    expansion = model.expansion(list(model.equations.values()))
    spellings, used = dict(zip(model.equations, model.names, strict=True)) | {TIME: "t"}, set(expansion.used)
    equations = zip(model.names[:_MOST], model.equations.values(), strict=False)
    helpers = [(name, *helper) for name, helper in model.helpers.items() if name in used and not name.endswith("(0)")]
    return {
        "equations": {name: written(rate, spellings) for name, rate in equations},
        "functions": {
            f"{name}({', '.join(arguments)})" if arguments else name: written(body, spellings)
            for name, arguments, body in helpers[:_MOST]
        },
        "parameters": dict(list(model.values().items())[: 3 * _MOST]),
    }


def described_sigma(sigma: Any) -> str:
    if callable(sigma):
        return f"sigma is the Python function {getattr(sigma, '__name__', type(sigma).__name__)}"
    sigma = sigma.tolist() if hasattr(sigma, "tolist") else 1 if sigma is None else sigma

    def shown(leaf: Any) -> str:
        if isinstance(leaf, Expression):
            return written(leaf, {})
        return f"{leaf:.6g}" if isinstance(leaf, float) else str(leaf)

    return _cut("sigma = " + str(map_leaves(shown, sigma)).replace("'", ""))


def written(expression: Expression, spellings: Mapping[str, str]) -> str:
    """As it would be typed, with only the brackets that it needs."""
    stack: list[tuple[str, int]] = []
    for item in expression.code:
        if isinstance(item, Call):
            arguments = stack[len(stack) - item.count :]
            del stack[len(stack) - item.count :]
            text, binding = _applied(item, arguments)
            stack.append((_cut(text), binding))
        elif isinstance(item, str):
            stack.append((spellings.get(item, item), 9))
        else:
            stack.append((f"{item:.12g}", 9 if item >= 0 else 6))
    return stack[0][0]


def _applied(call: Call, arguments: list[tuple[str, int]]) -> tuple[str, int]:
    def part(k: int, least: int) -> str:
        text, binding = arguments[k]
        return text if binding >= least else f"({text})"

    if call.builtin and call.name == "sum":
        text = " + ".join(part(k, 4) for k in range(call.count)).replace("+ -", "- ")
        return arguments[0] if call.count == 1 else (text or "0", 4)
    if call.builtin and (call.name == "neg" or (call.name == "mul" and arguments[0][0] in ("1", "-1"))):
        if call.name == "mul" and arguments[0][0] == "1":
            return arguments[1]
        text = part(-1, 6)
        return (f"-({text})" if text.startswith("-") else f"-{text}"), 6
    if call.builtin and call.name in _INFIX:
        sign, binding = _INFIX[call.name]
        right = part(1, binding + (call.name != "mul"))
        left = part(0, binding + (call.name == "pow" or call.name in _COMPARISONS))
        return left + sign + (f"({right})" if right.startswith("-") and binding > 3 else right), binding
    if call.name == "reciprocal":
        return f"1/{part(0, 7)}", 6
    return f"{call.name.removeprefix('xpp ')}({', '.join(text for text, _ in arguments)})", 9


def _cut(text: str) -> str:
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"


def listed(items: list[str], separator: str = ", ") -> str:
    """The first twenty, for a message."""
    return separator.join(items if len(items) <= 20 else [*items[:20], "..."])
