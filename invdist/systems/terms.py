"""A factor on each reaction, and on each additive term of the other equations, named for the link that it is."""

from collections import Counter
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from invdist.seeds import stream
from invdist.systems.expressions.parsed_model import Model
from invdist.systems.expressions.parser import Call, Expression, Instruction
from invdist.systems.expressions.printer import written
from invdist.systems.expressions.program import Program

Code = tuple[Instruction, ...]
_TIMES = Call("mul", 2)


@dataclass(frozen=True)
class Term:
    """`variable` is the one in whose equation it stands, or None for a reaction."""

    formula: str
    variable: str | None


def with_term_factors(model: Model, frozen: Model) -> tuple[Model, dict[str, Term]]:
    """The model with a new parameter of value 1 on each term, and those terms by the parameters' names.

    `frozen` is the same model frozen in time, in which the terms' signs are read.
    """
    terms, helpers, equations = {}, dict(model.helpers), dict(model.equations)
    for reaction in model.reactions:
        name, rate = f"{reaction.name}: {reaction.scheme}", helpers[reaction.name][1]
        helpers[reaction.name] = ((), replace(rate, code=(*rate.code, name, _TIMES)))
        terms[name] = Term(written(rate, model.spellings), None)
    sizes = model.sizes | terms.keys()  # They must not change how a net rate is split.

    by_reactions = {name for reaction in model.reactions for name in reaction.changes}
    varying = _varying(model)
    pieces = [
        (variable, replace(rate, code=code))
        for variable, rate in model.equations.items()
        if variable not in by_reactions
        for code in _terms(rate.code, model, varying)
    ]
    formulas = [written(term, model.spellings) for _, term in pieces]
    links = _links(frozen, pieces, formulas)
    repeats, sums = Counter(links), dict[str, list[Code]]()
    for (variable, term), link, formula in zip(pieces, links, formulas, strict=True):
        name = link if repeats[link] == 1 else f"{link} ({formula:.40})"
        while name in terms:
            name += "'"
        terms[name] = Term(formula, variable)
        sums.setdefault(variable, []).append((*term.code, name, _TIMES))
    for variable, codes in sums.items():
        total = (*(item for code in codes for item in code), Call("sum", len(codes)))
        equations[variable] = replace(equations[variable], code=total)
    parameters = model.parameters | {name: Expression((1.0,), name) for name in terms}
    return replace(model, equations=equations, helpers=helpers, parameters=parameters, sizes=sizes), terms


def _varying(model: Model) -> set[str]:
    """The variables and the wiener terms, and the helpers that depend on them."""
    found = {*model.equations, *model.wieners}
    while more := {name for name, (_, body) in model.helpers.items() if _reads(body.code, found)} - found:
        found |= more
    return found


def _reads(code: Code, names: set[str]) -> bool:
    return any((item.name if isinstance(item, Call) and not item.builtin else item) in names for item in code)


def _operands(code: Code) -> list[Code]:
    """Those of the last instruction."""
    starts: list[int] = []
    for position, item in enumerate(code[:-1]):
        if not isinstance(item, Call) or not item.count:
            starts.append(position)
        else:
            del starts[len(starts) - item.count + 1 :]
    return [code[start:end] for start, end in zip(starts, [*starts[1:], len(code) - 1], strict=False)]


def _terms(code: Code, model: Model, varying: set[str]) -> list[Code]:
    """The terms of the outermost sum. Constant factors and helpers around it are opened, as in (a − b)/tau."""
    last, operands = code[-1], _operands(code)
    name = last.name if isinstance(last, Call) and not last.builtin else last
    found = [code]
    if isinstance(name, str) and name in model.helpers:
        arguments, body = model.helpers[name]
        if len(arguments) == len(operands):
            given: dict[Instruction, Code] = dict(zip(arguments, operands, strict=True))
            found = _terms(tuple(k for item in body.code for k in given.get(item, (item,))), model, varying)
    elif last in (Call("neg", 1), _TIMES, Call("div", 2)):
        moving = [k for k, operand in enumerate(operands) if _reads(operand, varying)]
        if moving == [0] or (moving == [1] and last == _TIMES):
            before, after = sum(operands[: moving[0]], ()), sum(operands[moving[0] + 1 :], ())
            found = [(*before, *term, *after, last) for term in _terms(operands[moving[0]], model, varying)]
    else:
        return _summands(code)
    return found if len(found) > 1 else [code]


def _summands(code: Code) -> list[Code]:
    """Through sums within sums, and their signs."""
    found, pending = list[Code](), [(code, False)]
    while pending:
        code, negative = pending.pop()
        if isinstance(last := code[-1], Call) and last.builtin and last.name in ("sum", "neg"):
            pending += [(operand, negative != (last.name == "neg")) for operand in reversed(_operands(code))]
        else:
            found.append((*code, Call("neg", 1)) if negative else code)
    return found


def _links(model: Model, pieces: list[tuple[str, Expression]], formulas: list[str]) -> list[str]:
    """What each term does, from the signs of its value and its slopes at positive states of many sizes."""
    if not pieces:
        return []
    graph, nodes = model.expanded([term for _, term in pieces])
    draws = torch.rand(64, graph.dim, generator=stream(0, "links"), dtype=torch.float64)
    x = (0.5 + draws) * torch.logspace(-3, 3, len(draws), dtype=torch.float64)[:, None]
    names, noisy, links = model.names, _varying(replace(model, equations={})), []
    for (variable, term), node, formula in zip(pieces, nodes, formulas, strict=True):
        target, reads = list(model.equations).index(variable), sorted(graph.variables([node]))
        y = x.clone().requires_grad_()
        with torch.enable_grad():
            value = Program(graph.export([node]))(y)[:, 0]
            (slopes,) = torch.autograd.grad(value.sum(), y)
        signs = {names[axis]: _sign(slopes[:, axis], value / x[:, axis]) for axis in reads}
        link = f"noise in {names[target]}" if _reads(term.code, noisy) else _link(names[target], _sign(value), signs)
        links.append(link or f"{formula:.60} in {names[target]}'")
    return links


def _sign(values: Tensor, scales: Tensor | None = None) -> int:
    """1 or −1 if the values keep to that sign, beyond rounding, and otherwise 0."""
    least = 0.0 if scales is None else 1e-9 * scales.abs()
    return int((values > least).any()) - int((values < -least).any())


def _link(target: str, sign: int, slopes: dict[str, int]) -> str | None:
    """None for a term that has no such reading."""
    others = {name: slope for name, slope in slopes.items() if name != target}
    if not others:
        own = {(1, None): "supply of {0}", (-1, None): "removal of {0}", (-1, -1): "decay of {0}"}
        own |= {(1, 1): "{0} activates {0}", (1, -1): "{0} inhibits {0}"}
        return own.get((sign, slopes.get(target)), "").format(target) or None
    if len(others) > 4 or 0 in others.values():
        return None
    clauses = []
    for wanted, verb in [(1, "activate"), (-1, "inhibit")]:
        if sources := [name for name, slope in others.items() if slope == wanted]:
            clauses.append(f"{' and '.join(sources)} {verb if len(sources) > 1 else verb + 's'} {target}")
    return ", ".join(clauses)
