"""XPPAUT's .ode files."""

import math
import re
from collections.abc import Iterator

from invdist.errors import InputError, suggestion
from invdist.systems import limits
from invdist.systems.expressions.parsed_model import Event, Model
from invdist.systems.expressions.parser import NAME, NUMBER, XPP, Expression, parse, plain
from invdist.systems.formats.equations import signature

# A keyword can be cut short; where two begin alike, the first is meant.
_READ = ("parameters", "params", "pars", "parms", "numbers", "initial", "inits", "wieners", "weiners")
_NO_EFFECT = ("auxiliary", "bdry", "bndry", "boundary", "set")
_REFUSED = {
    "markov": "Markov variables",
    **dict.fromkeys(["table", "tabular"], "lookup tables"),
    "volterra": "integral equations (volterra)",
    "solve": "algebraic equations (solve)",
    "special": "special sums",
    "options": "option files",
    "export": "compiled right-hand sides (export)",
}
_KEYWORDS = (*_READ, *_NO_EFFECT, *_REFUSED, "only", "global")
_REFUSED_FORMS = {
    rf"^{NAME}\s*\(\s*t\s*\+\s*1\s*\)\s*=|^@.*\bmeth\w*\s*=\s*d": "difference equations",
    r"\bint\s*[\[{]": "integral equations (int)",
    r"^0\s*=": "algebraic equations (0=)",
    r"\b(sum|shift)\s*\(": "sum(...)of(...) and shift",
}
_RANGE = re.compile(r"\[\s*([0-9]{1,9})\s*\.\.\s*([0-9]{1,9})\s*\]")
_BLOCK = re.compile(rf"%\s*{_RANGE.pattern}|%\w+{_RANGE.pattern}$")
_FIXED_INDEX = re.compile(r"\[\s*([0-9]+)\s*\]")  # u[3] is u3


def read_xpp(text: str, source: str) -> Model:
    model, options = Model(dialect=XPP), []
    for count, (place, line) in enumerate(_expanded(_lines(text, source))):
        if count > limits.OPERATIONS:
            raise InputError(f"{place}: the file has more than the limit of {limits.OPERATIONS} statements.")
        if command := re.fullmatch(r"([a-zA-Z]+)\s+([^\s=('].*)", line):
            _read_command(model, command[1].lower(), command[2], place)
            continue
        for pattern, feature in _REFUSED_FORMS.items():
            if re.search(pattern, line, re.IGNORECASE):
                raise _refusal(feature, place)
        if line.startswith("@"):
            options += [(place, key, value) for key, value in re.findall(r"(\w+)\s*=\s*([^,\s]+)", line.lower())]
        else:
            _read_definition(model, line, place)
    _read_folds(model, options)
    _read_method(model, options)
    for event in model.events:
        for name in event.assignments.keys() - {*model.equations, *model.parameters}:
            raise _refusal(f"events (global) that set {name}, which is no variable or parameter", event.trigger.place)
    return model


def _read_folds(model: Model, options: list[tuple[str, str, str]]) -> None:
    """`@ fold=x` puts x on a circle, from 0 to `tor_per`."""
    for place, key, name in options:
        if key == "fold":
            if name not in model.equations:
                raise InputError(f"{place}: fold={name} is not a variable.{suggestion(name, model.equations)}")
            periods = [parse(value, at, XPP) for at, option, value in options if option == "tor_per"]
            model.settings.setdefault("periodic", {})[model.spellings[name]] = [
                0,
                periods[-1] if periods else 2 * math.pi,
            ]


def _read_method(model: Model, options: list[tuple[str, str, str]]) -> None:
    """XPPAUT holds a wiener term fixed over a step. Euler's method then gives Itô's equation, and an accurate one
    gives Stratonovich's. It knows a method by its first letter, and its default is Runge-Kutta.
    """
    method = ["rungekutta", *(value for _, key, value in options if key.startswith("meth"))][-1]
    model.wiener_calculus = "ito" if method.startswith("e") else "stratonovich"
    if model.wieners and method[0] in "abv":  # Adams's, backward Euler and Volterra's.
        model.notes.append(
            f"With meth={method}, XPPAUT's runs of noise that depends on the state follow neither Itô's equation nor "
            "Stratonovich's. Give calculus= to choose one."
        )


def _refusal(feature: str, place: str) -> InputError:
    return InputError(f"{place}: invdist does not support {feature}.")


def _lines(text: str, source: str) -> Iterator[tuple[str, str]]:
    """Statements up to `done`, with comments removed and continued lines joined."""
    parts: list[str] = []
    for number, raw in enumerate([*plain(text).split("\n"), ""], 1):
        place = f"{source}, line {number - len(parts)}"
        if raw.strip().lower().startswith("#include "):
            raise _refusal("#include; paste that file in", place)
        line = "" if raw.lstrip().startswith(('"', "''")) else raw.partition("#")[0].strip()
        if not _BLOCK.match(line):  # Any other % starts a comment. Alone at the start of a line, it ends a block.
            line = "%" if line.startswith("%") and not parts else line.partition("%")[0].strip()
        parts.append(line.removesuffix("\\"))
        if line.endswith("\\"):
            continue
        statement, parts = "".join(parts).strip(), []
        if statement.lower() in ("d", "do", "don", "done"):
            return
        if statement:
            yield place, statement


def _expanded(lines: Iterator[tuple[str, str]]) -> Iterator[tuple[str, str]]:
    """Write out arrays: a statement with [1..4] in it, or a block from %[1..4] to %, stands for one for each j."""
    for place, line in lines:
        if line == "%":
            continue
        span = _RANGE.search(line)
        if not span:
            yield place, _FIXED_INDEX.sub(r"\1", line)
            continue
        block = [(place, _RANGE.sub("[j]", line))]
        if line.startswith("%"):
            block = list(iter(lambda: _next_in_block(lines), None))
        first, last = int(span[1]), int(span[2])
        indices = range(first, last + 1) if first <= last else range(first, last - 1, -1)
        if len(indices) * (1 + sum(len(inner) for _, inner in block)) > limits.FILE_BYTES:
            raise InputError(f"{place}: written out, the array passes the limit of {limits.FILE_BYTES / 1e6:g} MB.")
        for j in indices:
            for inner_place, inner in block:
                yield inner_place, _with_index(_FIXED_INDEX.sub(r"\1", inner), j)


def _next_in_block(lines: Iterator[tuple[str, str]]) -> tuple[str, str] | None:
    place, line = next(lines, ("", "%"))
    return None if line == "%" else (place, line)


def _with_index(line: str, j: int) -> str:
    def written(index: re.Match[str]) -> str:
        number = int(index[2] or 0)
        return str({"+": j + number, "-": j - number, "*": j * number, None: j}[index[1]])

    return re.sub(r"\[\s*[jJ]\s*(?:([-+*])\s*([0-9]{1,9})\s*)?\]", written, line)


def _read_command(model: Model, word: str, rest: str, place: str) -> None:
    keyword = next((keyword for keyword in _KEYWORDS if keyword.startswith(word)), None)
    if keyword is None:
        raise InputError(f"{place}: {word!r} is not an XPPAUT keyword. A comment starts with #.")
    if keyword in _REFUSED:
        raise _refusal(_REFUSED[keyword], place)
    if keyword == "global":
        model.events.append(_event(rest.lower(), place))
    if keyword not in _READ:
        return
    for item in filter(None, re.split(r"[,\s]+", "=".join(side.strip() for side in rest.split("=")))):
        match = re.fullmatch(rf"({NAME})(?:\(0\))?(?:=([-+]?{NUMBER}))?", item)
        if not match:
            raise InputError(
                f"{place}: expected name=number, with a point for decimals, but found {item[:40]!r}. "
                "A formula goes on a line of its own, as !name=formula."
            )
        value = parse(float(match[2] or 0), place)  # XPPAUT gives a bare name the value 0
        name = match[1].lower()
        if keyword.startswith("w"):
            model.wieners.append(model.claim(name, place))
        elif keyword.startswith("i"):
            model.initial[name] = value
        else:
            model.parameters[model.claim(name, place)], model.spellings[name] = value, match[1]


def _event(text: str, place: str) -> Event:
    """`global 1 condition {a=...; b=...}` fires as the condition rises through 0; with -1 as it falls; with 0 at 0."""
    match = re.fullmatch(r"([-+]?[01])\s+(\{[^{}]+\}|[^{}]+?)\s*\{([^{}]*)\}", text)
    if not match:
        raise InputError(f"{place}: events are written as in global 1 t-10 {{a=2; x=0}}.")
    sign, assignments = int(match[1]), dict[str, Expression]()
    for item in filter(str.strip, match[3].split(";")):
        name, _, formula = item.partition("=")
        value = parse(formula, place, XPP)
        # The order in which they are made would matter. An event of the state has a better reason to be refused.
        if "t" in re.findall(NAME, match[2]) and not assignments.keys().isdisjoint(value.code):
            raise _refusal("events (global) whose assignments use each other", place)
        assignments[name.strip()] = value
    trigger = parse(f"({match[2].strip('{}')}) {['==', '>=', '<='][sign]} 0", place, XPP)
    zero = parse(0, place)
    return Event("global", trigger, zero, zero, assignments, sign != 0, True, True)


def _read_definition(model: Model, line: str, place: str) -> None:
    left, equals, right = (part.strip() for part in line.partition("="))
    if not equals:
        raise InputError(f"{place}: {line[:40]!r} is not an equation or a declaration. A comment starts with #.")
    value = parse(right, place, XPP)
    if match := re.fullmatch(rf"d({NAME})\s*/\s*dt|({NAME})\s*'", left, re.IGNORECASE):
        name = match[1] or match[2]
        model.equations[model.claim(name.lower(), place)] = value
        model.spellings[name.lower()] = name
    elif match := re.fullmatch(rf"({NAME})\s*\(\s*0\s*\)", left):
        model.initial[match[1].lower()] = value
        if not re.fullmatch(rf"[-+]?{NUMBER}", right):
            leading = re.match(rf"[-+]?{NUMBER}", right)
            model.notes.append(
                f"{place}: {match[1]} starts at {right:.40}, as written. XPPAUT itself reads only a leading number "
                f"there, and starts it at {leading[0] if leading else 0}. Give initial= to choose."
            )
    else:
        name, arguments = signature(left.lower().removeprefix("!").strip(), place)
        model.helpers[model.claim(name, place)] = (arguments, value)
