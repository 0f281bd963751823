"""From a seed to a system whose answers are known, in disguise.

Each system is a `Line` u with further variables y. With Φ = W(u) + Σ K (y − g u)²/2 and an antisymmetric Q:

    product     g = 0, and the y turn among themselves: f = −k (I + Q)∇Φ. Then V = kΦ, and u is the line itself.
    coupled     The same with g ≠ 0, and Q turns u too. V = kΦ, and u has the line's law but not its times.
    followers   dy = −kK (y − g u) dt + noise. They do not feed back, so u is the line itself, and V is unknown.

The user sees x = shift + matrix · (u, y), or the exponential of u, and another unit of time. The line is smooth, or
has a threshold at its saddle, or starts in a well that is far from another.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid

import invdist
from conformance.line import Line

FAMILIES = ("product", "coupled", "followers")
DIMENSIONS = (1, 1, 2, 2, 2, 3, 3, 4, 5, 6, 8, 10)
ROOTS = {1: (0.0,), 2: (-1.0, 0.0, 1.0), 3: (-1.73, -1.0, 0.0, 1.0, 1.73)}  # By the number of wells.
LOWEST_BARRIERS, HIGH_BARRIERS = (4.5, 12.0), (25.0, 50.0)  # In ε.
SHAPES = ("smooth", "smooth", "smooth", "smooth", "smooth", "threshold", "far")


@dataclass(frozen=True, eq=False)
class Case:
    """One generated system.

    Attributes:
        stiffness, gains, spin: K and g of each y, and Q.
        matrix, shift, pace: The disguise. `pace` multiplies every rate.
        factored: Whether W′ is written as a product, or multiplied out.
        reloaded: Whether the landscape is saved and loaded before it is asked anything.
        start: The u that the user starts from, if any is given.
    """

    seed: int
    family: str
    line: Line
    stiffness: np.ndarray
    gains: np.ndarray
    spin: np.ndarray
    matrix: np.ndarray
    shift: np.ndarray
    pace: float
    factored: bool
    reloaded: bool
    start: float | None = None

    @classmethod
    def of(cls, seed: int) -> "Case":
        random = np.random.default_rng(seed)
        dim = int(random.choice(DIMENSIONS))
        family = "product" if dim == 1 else str(random.choice(FAMILIES))
        shape = random.choice(SHAPES)
        line = {"smooth": _line, "threshold": _line_with_threshold, "far": _line_with_far_well}[shape](random)
        spin = np.triu(random.normal(size=(dim, dim)), 1) * 0.6 / dim**0.5 * (family != "followers")
        spin[0] *= family == "coupled"
        gains = random.uniform(-0.6, 0.6, dim - 1) / dim**0.5 * (family != "product")
        matrix, shift = np.diag(10 ** random.uniform(-1.5, 1.5, dim) * random.choice([-1, 1], dim)), np.zeros(dim)
        match random.choice(["plain", "shift", "shift", "rotate", "rotate", "exp", "wall", "swell"]):
            case "shift":
                shift = matrix @ random.uniform(-30, 30, dim)
            case "rotate":
                matrix = matrix @ np.linalg.qr(random.normal(size=(dim, dim)))[0]
            case "exp" if shape != "far":
                line = replace(line, growth=float(random.uniform(0.3, 0.8)))
            case "wall" if family != "coupled" and shape != "far":
                line = replace(line, wall=line.bottoms[0] - random.uniform(0.7, 2) * line.width(line.bottoms[0]))
                matrix = np.abs(matrix)
            case "swell" if family != "coupled":
                line = replace(line, swell=float(random.uniform(0.3, 1)))
        order, pace = random.permutation(dim), float(10 ** random.uniform(-2, 2))
        others = (random.uniform(1, 2.5, dim - 1), gains, spin - spin.T)
        spelling = (*(random.random(2) < 0.5).tolist(), line.roots[0] if line.growth or shape == "far" else None)
        return cls(seed, family, line, *others, matrix[order], shift[order], pace, *spelling)

    def __str__(self) -> str:
        features = {
            "shifted": self.shift.any(),
            "rotated": self.axis is None,
            "exponential": self.line.growth,
            "walled": self.line.wall is not None,
            "uneven noise": self.line.swell,
            "with a threshold": self.line.drop,
            "started far off": self.start is not None and not self.line.growth,
        }
        kind = [f"{self.family} in {self.dim}", f"{len(self.line.bottoms)} well(s)"]
        return ", ".join([*kind, *filter(features.get, features)])

    @property
    def dim(self) -> int:
        return len(self.shift)

    @property
    def axis(self) -> int | None:
        """The variable that depends on u alone, unless a rotation has mixed them."""
        rows = np.flatnonzero(self.matrix[:, 0])
        return int(rows[0]) if len(rows) == 1 else None

    @property
    def has_known_times(self) -> bool:
        return self.family != "coupled"

    @property
    def has_known_potential(self) -> bool:
        return self.family != "followers"

    @property
    def idle_parameters(self) -> dict[str, float]:
        """Those that change no weight, barrier or time between wells: s, which multiplies the shift."""
        return {"s": 1.0} if self.shift.any() else {}

    def written(self, axis: int, shift: str = "1") -> str:
        """The formula of u or of a y in the user's variables, with this factor on the shift."""
        offsets = [f"(x{j} - ({place})*{shift})" if place else f"x{j}" for j, place in enumerate(self.shift)]
        formula = _sum(np.linalg.inv(self.matrix)[axis], offsets)
        return f"log({formula})/{self.line.growth}" if self.line.growth and not axis else formula

    def system(self) -> invdist.System:
        """The equations as a user would write them."""
        line, dim = self.line, self.dim
        functions = {f"z{i}": self.written(i, "s") for i in range(dim)}
        stretch = ["1"] * dim  # dx/dz, over the matrix.
        if line.growth:
            stretch[0] = f"{line.growth}*exp({line.growth}*z0)"
        slope = _sum(line.slope.coef - line.b * np.eye(len(line.roots) + 1)[0], [f"z0^{n}" for n in range(6)])
        if self.factored:
            slope = "*".join([str(line.gain), *(f"(z0 - ({root}))" for root in line.roots)])
        if line.drop:
            slope += f" - {line.drop}*heav(z0 - c)"
        pulls = [f"g{i}" for i in range(dim)]
        functions |= {f"g{i + 1}": f"{self.stiffness[i]}*(z{i + 1} - ({g})*z0)" for i, g in enumerate(self.gains)}
        feedback = _sum(-self.gains * (self.family == "coupled"), pulls[1:])
        noise = f"(1 + {line.swell}*z0^2/(1 + z0^2))" if line.swell else "1"
        functions["g0"] = f"{noise}*({slope} + b) + {feedback}"
        rates = [f"{stretch[i]}*({_sum(row, pulls)})" for i, row in enumerate(np.eye(dim) + self.spin)]
        equations = {f"x{j}": f"-k*({_sum(self.pace * self.matrix[j], rates)})" for j in range(dim)}
        sigma = (self.pace**0.5 * self.matrix).tolist()
        settings: dict[str, object] = {}
        if line.growth or line.swell:
            sigma[self.axis][0] = f"{sigma[self.axis][0]}*{stretch[0]}*sqrt({noise})"
            settings["calculus"] = "stratonovich" if line.growth else "ito"
        if line.wall is not None:
            reach = 1 + 8 * (line.eps / line.k) ** 0.5
            corners = np.array([[line.wall, *[-reach] * (dim - 1)], [line.bottoms[-1] + 1.5, *[reach] * (dim - 1)]])
            settings |= {"domain": self.states(corners).T.tolist(), "walls": {f"x{self.axis}": "lower"}}
        if self.start is not None:
            settings["initial"] = self.on_floor(np.array([self.start]))[0].tolist()
        parameters = {name: getattr(line, name) for name in line.parameters if name != "eps"} | self.idle_parameters
        return invdist.System.from_equations(equations, parameters, functions, sigma=sigma, **settings)

    def states(self, z: np.ndarray) -> np.ndarray:
        """The user's (n, d) states, from (u, y)."""
        if self.line.growth:
            z = np.column_stack([np.exp(self.line.growth * z[:, 0]), z[:, 1:]])
        return self.shift + z @ self.matrix.T

    def plain(self, x: np.ndarray) -> np.ndarray:
        """(u, y), from the user's (n, d) states."""
        z = (np.atleast_2d(x) - self.shift) @ np.linalg.inv(self.matrix).T
        if self.line.growth:
            z[:, 0] = np.log(z[:, 0].clip(1e-300)) / self.line.growth
        return z

    def on_floor(self, u: np.ndarray) -> np.ndarray:
        """The states with these u, and y = g u."""
        return self.states(np.outer(u, [1, *self.gains]))

    def velocities(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flux over p, −kQ∇Φ, and the pull −k∇Φ that sets its scale. Both are those of (u, y)."""
        pulls = self.stiffness * (z[:, 1:] - z[:, :1] * self.gains)
        gradient = self.pace * self.line.k * np.column_stack([-pulls @ self.gains, pulls])
        gradient[:, 0] -= self.pace * self.line.drift(z[:, 0])
        return -gradient @ self.spin.T, -gradient

    @property
    def lags(self) -> np.ndarray:
        """u − y/g of each follower where the likeliest path meets a threshold, which it does in a finite time.

        The path has u′ = −f, and the followers need no noise. Each then lags by ∫ exp(−kK · the time left) du.
        """
        u = np.linspace(self.line.c, self.line.bottoms[0], 4001)[:-1]
        left = cumulative_trapezoid(1 / self.line.drift(u), u, initial=0)
        return -np.trapezoid(np.exp(-self.line.k * np.outer(self.stiffness, left)), u)

    @property
    def relaxation(self) -> float:
        """The longest time in which any variable settles in a well."""
        return 1 / (self.pace * min([*self.line.k * self.stiffness, *map(self.line.rate, self.line.bottoms)]))


def _line(random: np.random.Generator) -> Line:
    wells = int(random.choice([1, 2, 2, 2, 3]))
    roots = tuple(np.add(ROOTS[wells], random.uniform(-0.04, 0.04, 2 * wells - 1)).round(3).tolist())
    k, gain = float(random.uniform(0.5, 2)), {1: 1.0, 2: 0.5, 3: 0.3}[wells]
    if wells == 1:
        return Line(roots, gain, k, float(random.uniform(0.1, 0.3)), k * float(random.uniform(0.005, 0.05)))
    return _tilted(random, Line(roots, gain, k, 0.0, 0.05), LOWEST_BARRIERS)


def _line_with_threshold(random: np.random.Generator) -> Line:
    """Two parabolas that meet in a cusp."""
    k, c = float(random.uniform(0.5, 2)), float(random.choice([-1, 1]) * random.uniform(0.02, 0.08))
    return _tilted(random, Line((-1.0,), 1.0, k, 0.0, 0.05, drop=2.0, c=c), LOWEST_BARRIERS)


def _line_with_far_well(random: np.random.Generator) -> Line:
    """The first well is behind a high barrier. It weighs about as much as the other, or nothing at all."""
    k, saddle = float(random.uniform(0.5, 2)), float(random.uniform(3, 5))
    if random.random() < 0.4:
        return _tilted(random, Line((-1.0, 0.0, 1.0), 0.5, k, 0.0, 0.05), HIGH_BARRIERS)
    far = saddle * float(random.uniform(2.4, 3.5))
    return Line((0.0, saddle, far), 1 / (saddle * far), k, 0.01, k * float(10 ** random.uniform(-4, -3)))


def _tilted(random: np.random.Generator, level: Line, barriers: tuple[float, float]) -> Line:
    """With a tilt that changes a well's weight by up to e², and an ε that sets the lowest barrier."""
    lowest = min(level.barrier(*ends) for i in range(len(level.saddles)) for ends in ((i, i + 1), (i + 1, i)))
    eps = lowest / float(random.uniform(*barriers))
    return replace(level, b=float(random.choice([-1, 1]) * random.uniform(0.3, 1)) * eps / level.k, eps=eps)


def _sum(coefficients: np.ndarray, terms: list[str]) -> str:
    return " + ".join(f"({c})*{term}" for c, term in zip(coefficients, terms, strict=False) if c) or "0"
