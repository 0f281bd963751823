"""From a seed to a system whose answers are known, in disguise.

Each system is a `Line` u with further variables y. With Φ = W(u) + Σ K (y − g u)²/2 and an antisymmetric Q:

    product     g = 0, and the y turn among themselves: f = −k (I + Q)∇Φ. Then V = kΦ, and u is the line itself.
    coupled     The same with g ≠ 0, and Q turns u too. V = kΦ, and u has the line's law but not its times.
    followers   dy = −kK (y − g u) dt + noise. They do not feed back, so u is the line itself, and V is unknown.

The user sees x = shift + matrix · (u, y), or the exponential of u, and another unit of time.
"""

from dataclasses import dataclass, replace

import numpy as np

import invdist
from conformance.line import Line

FAMILIES = ("product", "coupled", "followers")
DIMENSIONS = (1, 1, 2, 2, 2, 3, 3, 4, 5, 6, 8, 10)
ROOTS = {1: (0.0,), 2: (-1.0, 0.0, 1.0), 3: (-1.73, -1.0, 0.0, 1.0, 1.73)}  # By the number of wells.
LOWEST_BARRIERS = (4.5, 12.0)  # In ε.


@dataclass(frozen=True, eq=False)
class Case:
    """One generated system.

    Attributes:
        stiffness, gains, spin: K and g of each y, and Q.
        matrix, shift, pace: The disguise. `pace` multiplies every rate.
        factored: Whether W′ is written as a product, or multiplied out.
        reloaded: Whether the landscape is saved and loaded before it is asked anything.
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

    @classmethod
    def of(cls, seed: int) -> "Case":
        random = np.random.default_rng(seed)
        dim = int(random.choice(DIMENSIONS))
        family = "product" if dim == 1 else str(random.choice(FAMILIES))
        line = _line(random, int(random.choice([1, 2, 2, 2, 3])))
        spin = np.triu(random.normal(size=(dim, dim)), 1) * 0.6 / dim**0.5 * (family != "followers")
        spin[0] *= family == "coupled"
        gains = random.uniform(-0.6, 0.6, dim - 1) / dim**0.5 * (family != "product")
        matrix, shift = np.diag(10 ** random.uniform(-1.5, 1.5, dim) * random.choice([-1, 1], dim)), np.zeros(dim)
        match random.choice(["plain", "shift", "shift", "rotate", "rotate", "exp", "wall", "swell"]):
            case "shift":
                shift = matrix @ random.uniform(-30, 30, dim)
            case "rotate":
                matrix = matrix @ np.linalg.qr(random.normal(size=(dim, dim)))[0]
            case "exp":
                line = replace(line, growth=float(random.uniform(0.3, 0.8)))
            case "wall" if family != "coupled":
                line = replace(line, wall=line.bottoms[0] - random.uniform(0.7, 2) * line.width(line.bottoms[0]))
                matrix = np.abs(matrix)
            case "swell" if family != "coupled":
                line = replace(line, swell=float(random.uniform(0.3, 1)))
        order, pace = random.permutation(dim), float(10 ** random.uniform(-2, 2))
        others = (random.uniform(1, 2.5, dim - 1), gains, spin - spin.T)
        return cls(seed, family, line, *others, matrix[order], shift[order], pace, *(random.random(2) < 0.5).tolist())

    def __str__(self) -> str:
        features = {
            "shifted": self.shift.any(),
            "rotated": self.axis is None,
            "exponential": self.line.growth,
            "walled": self.line.wall is not None,
            "uneven noise": self.line.swell,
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

    def system(self) -> invdist.System:
        """The equations as a user would write them, with the parameters k and b."""
        line, dim, inverse = self.line, self.dim, np.linalg.inv(self.matrix)
        offsets = [f"(x{j} - ({self.shift[j]}))" for j in range(dim)]
        functions = {f"z{i}": _sum(inverse[i], offsets) for i in range(dim)}
        stretch = ["1"] * dim  # dx/dz, over the matrix.
        if line.growth:
            functions["z0"] = f"log({functions['z0']})/{line.growth}"
            stretch[0] = f"{line.growth}*exp({line.growth}*z0)"
        slope = _sum(line.slope.coef - line.b * np.eye(len(line.roots) + 1)[0], [f"z0^{n}" for n in range(6)])
        if self.factored:
            slope = "*".join([str(line.gain), *(f"(z0 - ({root}))" for root in line.roots)])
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
            corners = np.array([[line.wall, *[-reach] * (dim - 1)], [line.u[-1] - 1, *[reach] * (dim - 1)]])
            settings |= {"domain": self.states(corners).T.tolist(), "walls": {f"x{self.axis}": "lower"}}
        if line.growth:
            settings["initial"] = self.on_floor(line.bottoms[:1])[0].tolist()
        return invdist.System.from_equations(equations, {"k": line.k, "b": line.b}, functions, sigma=sigma, **settings)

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
        gradient = self.pace * self.line.k * np.column_stack([self.line.slope(z[:, 0]) - pulls @ self.gains, pulls])
        return -gradient @ self.spin.T, -gradient

    @property
    def relaxation(self) -> float:
        """The longest time in which any variable settles in a well."""
        curvatures = [*self.stiffness, *self.line.slope.deriv()(self.line.bottoms)]
        return 1 / (self.pace * self.line.k * min(curvatures))


def _line(random: np.random.Generator, wells: int) -> Line:
    """With a tilt that changes a well's weight by up to e², and an ε that sets the lowest barrier."""
    roots = tuple(np.add(ROOTS[wells], random.uniform(-0.04, 0.04, 2 * wells - 1)).round(3).tolist())
    k, gain = float(random.uniform(0.5, 2)), {1: 1.0, 2: 0.5, 3: 0.3}[wells]
    if wells == 1:
        return Line(roots, gain, k, float(random.uniform(0.1, 0.3)), k * float(random.uniform(0.005, 0.05)))
    level = Line(roots, gain, k, 0.0, 0.05)
    lowest = min(level.barrier(*ends) for i in range(wells - 1) for ends in ((i, i + 1), (i + 1, i)))
    eps = lowest / float(random.uniform(*LOWEST_BARRIERS))
    return Line(roots, gain, k, float(random.choice([-1, 1]) * random.uniform(0.3, 1)) * eps / k, eps)


def _sum(coefficients: np.ndarray, terms: list[str]) -> str:
    return " + ".join(f"({c})*{term}" for c, term in zip(coefficients, terms, strict=False) if c) or "0"
