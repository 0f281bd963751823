"""State-dependent noise, angles and walls against exact answers: `python benchmarks/exact.py [WORD...]`."""

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.integrate
import scipy.stats
import sympy  # It comes with torch.
import torch
from cases import Table

import invdist

Measure = Callable[[invdist.Landscape], float]
Row = tuple[str, invdist.System, float, Measure]
System = invdist.System.from_equations


def total_variation(exact: Any, land: invdist.Landscape) -> float:
    """Half the mean of |1 − fitted/exact|, on the exact law's quantiles."""
    x = exact.ppf((np.arange(20_000) + 0.5) / 20_000)
    return float(np.abs(1 - np.exp(land.log_prob(x) - exact.logpdf(x))).mean() / 2)


def rrmse(exact: Callable[..., np.ndarray], land: invdist.Landscape) -> float:
    """The paper's, on uniform points of the domain where V ≤ 20ε. The samples only find each V's minimum."""
    x = np.random.default_rng(0).uniform(*land.domain.T, (10 ** min(6, 3 + land.dim), land.dim))
    x = x[land.box.contains(torch.from_numpy(x)).numpy()]
    x = x[exact(*x.T) <= exact(*x.T).min() + 20 * land.eps][:50_000]
    low = land.sample(20_000, seed=0)
    bottom = low[[exact(*low.T).argmin()]]
    true = exact(*x.T) - exact(*bottom.T)
    x, true = x[true <= 20 * land.eps], true[true <= 20 * land.eps]
    return float(np.linalg.norm(land.potential(x) - land.potential(bottom) - true) / np.linalg.norm(true))


def built(
    label: str, potential: str, sigma: list[list[Any]], turns: dict[tuple[int, int], str], eps: float, **settings: Any
) -> Row:
    """f = −(D + Q)∇V + ε div(D + Q) has the potential V. `turns` are the entries of the antisymmetric Q."""
    x, v, root = sympy.symbols(f"x:{len(sigma)}"), sympy.sympify(potential), sympy.Matrix(sympy.sympify(sigma))
    q = sympy.Matrix(len(x), len(x), lambda i, j: sympy.sympify(turns.get((i, j), 0)))
    total = root * root.T + q - q.T
    drift = {
        str(a): str(sum(eps * total[i, j].diff(b) - total[i, j] * v.diff(b) for j, b in enumerate(x)))
        for i, a in enumerate(x)
    }
    return f"{label}, rRMSE", System(drift, sigma=sigma, **settings), eps, partial(rrmse, sympy.lambdify(x, v))


def on_triangle(row: Row) -> Row:
    """The same, kept to x0 + x1 ≤ 1."""
    label, system, eps, measure = row
    cuts = torch.tensor([[-1, -1, 1]], dtype=torch.float64)
    return label, system.with_box(replace(system.space, cuts=cuts)), eps, measure


def law(label: str, system: invdist.System, eps: float, exact: Any) -> Row:
    return f"{label}, total variation", system, eps, partial(total_variation, exact)


def tilted(x: np.ndarray) -> np.ndarray:
    """V of dx = (½ − sin x) dt + dW on the circle."""
    y = np.linspace(0, math.tau, 801)[:, None] + x
    return -0.5 * np.log(scipy.integrate.simpson(np.exp((x - y) + 2 * (np.cos(x) - np.cos(y))), axis=0))


def rows() -> Iterator[Row]:
    for shape in (1.5, 3, 10, 50):
        system = System({"x": f"{shape / 10} - x"}, sigma={"x": "sqrt(x)"}, walls="lower")
        yield law(f"Gamma({shape})", system, 0.1, scipy.stats.gamma(shape, scale=0.1))
    for a, b in ((1.5, 1.5), (1.5, 50), (5, 3), (50, 50)):
        system = System(
            {"x": f"{a / 10}*(1 - x) - {b / 10}*x"}, sigma={"x": "sqrt(x*(1 - x))"}, domain=(0, 1), walls=True
        )
        yield law(f"Beta({a}, {b})", system, 0.1, scipy.stats.beta(a, b))
    logistic = System({"x": "x*(1 - x)"}, sigma={"x": "x"})
    for eps in (0.125, 0.4):
        yield law(f"logistic growth, no domain, ε = {eps}", logistic, eps, scipy.stats.gamma(1 / eps - 1, scale=eps))
    yield law(
        "inverse Gamma(11), no domain",
        System({"x": "1 - x"}, sigma={"x": "x"}),
        0.1,
        scipy.stats.invgamma(11, scale=10),
    )

    noise = [["sqrt(1 + x0**2/2)", 0], ["0.3*sin(x0)", "1 + 0.3*tanh(x1)"]]
    wells = "(x0**2 - 1)**2/4 + 0.05*x0 + (x1 - 0.3*x0**2)**2/2"
    yield built("two wells in 2 dimensions", wells, noise, {(0, 1): "0.5 + 0.3*x0"}, 0.05, domain=(-2.5, 2.5))
    noise = [["sqrt(x0)", 0], [0, "sqrt(x1)"]]
    yield built(
        "two walls where D vanishes",
        "x0 - 0.3*log(x0) + x1 - log(x1) + 0.2*x0*x1",
        noise,
        {(0, 1): "0.5*x0*x1"},
        0.1,
        walls="lower",
    )
    noise = [["x0", 0], [0, "x1"]]
    yield built("predator and prey, no domain", "x0 - log(x0) + x1 - 0.7*log(x1)", noise, {(0, 1): "x0*x1"}, 0.1)
    noise = [[f"sqrt(1 + 0.3*x{(i + 1) % 6}**2)" if i == j else 0.2 * (i == j + 1) for j in range(6)] for i in range(6)]
    turns = {(i, i + 1): f"0.5 + 0.2*sin(x{i})" for i in range(5)}
    chain = " + ".join(f"x{i}**2/2 + x{i}**4/20 + 0.2*x{i}*x{i - 1}" for i in range(1, 6))
    yield built("one well in 6 dimensions", f"x0**2/2 + {chain}", noise, turns, 0.05, domain=(-2, 2))
    yield built("two wells in 6 dimensions", f"(x0**2 - 1)**2/4 + {chain}", noise, turns, 0.05, domain=(-2, 2))

    circle = {"domain": (0, math.tau), "periodic": ["x"]}
    yield "tilted angle, rRMSE", System({"x": "0.5 - sin(x)"}, **circle), 0.5, partial(rrmse, tilted)
    noise = [["1 + 0.3*cos(x1)", 0], ["0.2*sin(x0)", 1]]
    torus = {"domain": (0, math.tau), "periodic": ["x0", "x1"]}
    yield built(
        "torus, one well",
        "-cos(x0) - 0.7*cos(x1) - 0.3*cos(x0 - x1)",
        noise,
        {(0, 1): "0.5 + 0.3*sin(x0)"},
        0.1,
        **torus,
    )
    yield built(
        "torus, two wells", "-0.5*cos(2*x0) - 0.1*cos(x0) - cos(x1 - x0)", noise, {(0, 1): "0.5*cos(x1)"}, 0.1, **torus
    )
    rotor = System({"a": "1 + r", "r": "-r"}, domain=[(0, math.tau), (-3, 3)], periodic=["a"])
    yield "rotation on a cylinder, rRMSE", rotor, 0.1, partial(rrmse, lambda a, r: r**2 / 2)

    # Wright and Fisher's three alleles: the third's share, 1 − x0 − x1, makes a slanted wall at which D vanishes too.
    noise = [["sqrt(x0*x1)", "sqrt(x0*(1 - x0 - x1))", 0], ["-sqrt(x0*x1)", 0, "sqrt(x1*(1 - x0 - x1))"]]
    dirichlet = "-0.1*(log(x0) + 3*log(x1) + 0.5*log(1 - x0 - x1))"
    yield on_triangle(built("Dirichlet(2, 4, 1.5)", dirichlet, noise, {}, 0.1, domain=(0, 1), walls=True))
    pressed = "((x0 - 0.8)**2 + (x1 - 0.6)**2)/2"
    yield on_triangle(
        built("pressed on a slanted wall", pressed, [[1, 0], [0.3, 0.8]], {}, 0.02, domain=(0, 1), walls=True)
    )

    yield law("constant pull to a wall", System({"x": "-0.1"}, walls="lower"), 0.005, scipy.stats.expon(scale=0.05))
    system = System({"x": "-0.1*x/(0.01 + x)"}, walls="lower")
    yield "saturating decay, rRMSE", system, 0.005, partial(rrmse, lambda x: 0.1 * x - 0.001 * np.log1p(100 * x))
    yield law("free between walls", System({"x": "0"}, domain=(0, 1), walls=True), 0.1, scipy.stats.uniform())


if __name__ == "__main__":
    warnings.simplefilter("ignore", invdist.UntrustedWarning)
    table = Table("Case", "Error", "CPU seconds", "Failed checks")
    for label, system, eps, measure in rows():
        if any(word in label for word in sys.argv[1:] or [""]):
            started = time.process_time()
            land = invdist.fit(system, eps=eps, route="residual")
            seconds = time.process_time() - started
            failed = [f"{check.name}: {check.value:.2g}" for check in land.verdict.checks if not check.passed]
            table.row(label, measure(land), f"{seconds:.0f}", "; ".join(failed) or "none")
