import json
import math
import random

import numpy as np
import pytest
import torch

from invdist import InputError, System
from invdist.systems.builders import drift_from_graph


def value(text, x, **settings):
    return System.from_equations({"x": text}, **settings).drift([[x]]).item()


def slope(text, x):
    point = torch.tensor([[x]], dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(System.from_equations({"x": text}).drift(point).sum(), point)[0].item()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2^x^2", 512),
        ("2**-x*8", 1),
        ("x/2/3", 0.5),
        ("1 - x - -x*2", 4),
        ("x^-2 + x^1.5 + x^0.3 + x^0", 1 / 9 + 3**1.5 + 3**0.3 + 1),
        ("1e-3*x + .5E1", 5.003),
        ("ln(x) - log(x) + log10(1000)", 3),
        ("if(x + 1 > 3 & x < 4, 7, 8)", 7),
        ("heav(x - 3) + heav(-x) + max(1, x, 2) + mod(-x, 2)", 5),
        ("tanh(x) + cos(pi*x)", math.tanh(3) - 1),
        ("−2×x²", -18),
        ("x - x + 4", 4),
        ("max(x, 5)^2", 25),
    ],
)
def test_arithmetic(text, expected):
    assert value(text, 3.0) == pytest.approx(expected, rel=1e-14)


def random_expression(rng, depth, x):
    """Text, and its value computed beside it."""
    if depth == 0:
        k, number = rng.randrange(4), round(rng.uniform(0.1, 2), 2)
        return (f"x{k}", x[:, k]) if k < 3 else (str(number), torch.full_like(x[:, 0], number))
    (a, u), (b, v) = (random_expression(rng, rng.randrange(depth), x) for _ in range(2))
    return rng.choice(
        [
            (f"({a} + {b})", u + v),
            (f"({a} - 2*{b})", u - 2 * v),
            (f"({a}*{b})", u * v),
            (f"({a}/(1 + {b}^2))", u / (1 + v**2)),
            (f"(-{a}^3)", -(u**3)),
            (f"sin({a})", u.sin()),
            (f"if({a} > 0.0123, sqrt({a}), {b})", torch.where(u > 0.0123, u.clamp(min=0.01).sqrt(), v)),
        ]
    )


@pytest.mark.parametrize("seed", range(40))
def test_random_models_match_direct_evaluation_in_value_and_gradient(seed):
    rng = random.Random(seed)
    x = torch.randn(20, 3, generator=torch.Generator().manual_seed(seed), dtype=torch.float64).requires_grad_()
    texts, values = zip(*(random_expression(rng, 6, x) for _ in range(3)), strict=True)
    system = System.from_equations({f"x{k}": text for k, text in enumerate(texts)})
    rebuilt = drift_from_graph(json.loads(json.dumps(system.graph, allow_nan=False)))
    expected = torch.stack(values, 1)
    torch.testing.assert_close(rebuilt(x), expected, rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(*(torch.autograd.grad((y + x).sum(), x)[0] for y in (system.drift(x), expected)))


@pytest.mark.parametrize(
    ("text", "x", "expected"),
    [("x^4/(1 + x^4) - x", 0.0, -1), ("x^2.7", 0.0, 0), ("x*sqrt(x)", 0.0, 0), ("if(x > 0, x*log(x), 2*x)", -1.0, 2)],
)
def test_slopes_are_finite_where_they_exist(text, x, expected):
    assert slope(text, x) == pytest.approx(expected)


def test_ordinary_names_and_helpers_in_any_order():
    system = System.from_equations(
        {"dS/dt": "-force*S", "I'": "force*S - lambda*I + as*E"},
        {"beta": "2*N", "N": 3, "lambda": 0.5, "as": 2, "E": 1},
        {"force": "share(I, N)*beta", "share(S, total)": "S/total"},
    )
    assert system.names == ("S", "I")
    np.testing.assert_allclose(system.drift([[2, 4]]), [[-16, 16]])


def test_equal_terms_are_computed_once():
    one, many = ({"x": "+".join(f"{k + 1}*x^4/(0.5^4 + x^4)" for k in range(count))} for count in (2, 200))
    assert len(System.from_equations(one).graph["nodes"]) == len(System.from_equations(many).graph["nodes"])


def test_long_sums_and_chains_of_definitions():
    assert value("+".join(f"sin({k}*x)" for k in range(5000)), 0.1) == pytest.approx(np.sin(0.1 * np.r_[:5000]).sum())
    chain = {f"a{k}": f"a{k + 1} + 1" for k in range(3000)} | {"a3000": "x"}
    assert value("a0", 1.0, functions=chain) == 3001
    assert value("(" * 100 + "x" + ")" * 100, 2.0) == 2


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("2x", {}, r"operator such as \*"),
        ("0,5*x", {}, "with a point"),
        ("(x", {}, "found the end"),
        ("0 < x < 1", {}, "between two comparisons"),
        ("__import__('os')", {}, "expected a number"),
        ("alpah*x", {"parameters": {"alpha": 1}}, "Did you mean alpha"),
        ("sin(t) - x", {}, "explicit time"),
        ("delay(x, 1)", {}, "delay equations"),
        ("sin(x, x)", {}, "takes 1 argument"),
        ("x/k", {"parameters": {"k": 0}}, "infinite or undefined"),
        ("a", {"parameters": {"a": "x"}}, "must be a constant"),
        ("x", {"parameters": {"x": 1}}, "defined twice"),
        ("a", {"functions": {"a": "f(x)", "f(u)": "a"}}, "circular"),
        ("(" * 5000 + "x" + ")" * 5000, {}, "limit of 100"),
        ("x+" * 150_000 + "x", {}, "limit of 100000"),
        ("f0(x)", {"functions": {f"f{k}(u)": f"f{k + 1}(u)" for k in range(500)}}, "limit of 100"),
    ],
    ids=lambda item: item[:24] if isinstance(item, str) else "",
)
def test_refusals_name_the_cause(text, settings, message):
    with pytest.raises(InputError, match=message):
        value(text, 1.0, **settings)


@pytest.mark.parametrize(
    "exported", [{"builder": "eval"}, {"dim": 1, "nodes": [["load", [0], []]], "outputs": [1]}, {}]
)
def test_a_graph_can_name_only_known_operations(exported):
    with pytest.raises(InputError, match="damaged"):
        drift_from_graph(exported)
