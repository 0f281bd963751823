"""Sensitivities against refitting once for each parameter, and a scan against its fits.

python benchmarks/sensitivity.py ratio               # The switch's terms, and a refit for each.
python benchmarks/sensitivity.py saved FILE [TOP]    # A saved landscape's terms. The TOP largest are changed and rerun.
python benchmarks/sensitivity.py scan                # The switch over 21 values.

`ratio` and `scan` also draw the figures of docs/sensitivity.md. Times are CPU seconds.
"""

import math
import sys
import time
from pathlib import Path

import numpy as np

import invdist
from invdist.markov import chain
from invdist.passage.engine import Splitting
from invdist.passage.from_wells import sets_of_wells
from invdist.passage.kinetics import estimate
from invdist.passage.upstream import upstream_sets
from invdist.seeds import stream
from invdist.systems.factors import Factors
from invdist.systems.system import system_from

PICTURES = Path(__file__).parents[1] / "docs" / "pictures"
EPS = 0.02
RERUN_WORK = 1.5e10  # In the simulator's products: a few seconds.
TERMS = {
    "x": {"x activates x": "a*hill(x)", "y inhibits x": "b*fall(y)", "decay of x": "-k*x"},
    "y": {"y activates y": "a*hill(y)", "x inhibits y": "b*fall(x)", "decay of y": "-k*y"},
}


def switch(factors=None):
    """Two genes that activate themselves and inhibit each other, with factors on some terms."""
    rates = {
        x: " + ".join(f"{(factors or {}).get(n, 1)}*({t})" for n, t in terms.items()) for x, terms in TERMS.items()
    }
    functions = {"hill(u)": "u^n/(S^n + u^n)", "fall(u)": "S^n/(S^n + u^n)"}
    parameters = {"a": 1, "b": 1, "k": 1, "S": 0.5, "n": 4}
    return invdist.System.from_equations(rates, parameters, functions, domain=(0, 3), walls="lower")


def timed(function, *arguments, **options):
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def fitted(system, eps=EPS):
    """The landscape, and the log of the time from the well with both genes on to that with x alone."""
    land = invdist.fit(system, eps)
    places = np.array([well.position for well in land.wells()])
    land.name_wells({int(places.min(1).argmax()): "both", int((places @ [1, -1]).argmax()): "x"})
    return land, math.log(land.passage_time("both", "x").value)


def ratio(step=0.01):
    fitted(switch())  # The imports, and the simulator's compilation.
    (land, log_time), fitting = timed(fitted, switch())
    found, seconds = timed(land.sensitivity, "passage_time", "both", "x", parameters="terms")
    found.plot().savefig(PICTURES / "sensitivity.png", dpi=110)
    refitting = 0.0
    for name, (value, error) in found.items():
        changed = (switch(), EPS * math.exp(step)) if name == "eps" else (switch({name: math.exp(step)}),)
        (_, other), spent = timed(fitted, *changed)
        refitting += spent
        print(f"{name:16} {value:8.3f} ± {error:.3f}; by a refit {(other - log_time) / step:8.3f}", flush=True)
    print(f"Fit and time {fitting:.1f} s. Sensitivities {seconds:.1f} s, refits {refitting:.1f} s.")
    print(f"Ratio {refitting / seconds:.1f}")


def saved(path, top="3"):
    """The check raises and lowers a term, and reruns the splitting from which a refit would take its times."""
    land, answers = invdist.load(path), {}
    for pair in ((1, 0), (0, 1)):
        answers[pair], seconds = timed(land.sensitivity, "passage_time", *pair, parameters="terms")
        print(answers[pair], f"{len(answers[pair])} in {seconds:.0f} s", sep="\n", flush=True)
    factors = Factors(system_from(land.definition), "terms")
    largest = [name for found in answers.values() for name in [n for n in found if n != "eps"][: int(top)]]
    for name in dict.fromkeys(largest):
        step, logs = 2 / max(abs(found[name].value) for found in answers.values()), []
        for sign in (1, -1):
            sde, generator = factors.sde(land._process, {name: math.exp(sign * step)}), stream(0, name, sign)
            sets = sets_of_wells(sde, land.wells(), land.barriers())
            counts = Splitting(upstream_sets(sets) or sets, generator).run(0.05, RERUN_WORK)
            logs.append(chain.mean_times(counts.rates(generator)[..., :-1]).log())
        values, errors = estimate((logs[0] - logs[1]) / (2 * step))
        for pair, found in answers.items():
            value, error = found[name]
            print(
                f"{name} {pair}: {value:.1f} ± {error:.1f}; rerun {values[pair]:.1f} ± {errors[pair]:.1f}", flush=True
            )


def scan():
    fitted(switch())
    found, seconds = timed(invdist.scan, switch(), "a", np.linspace(0.5, 1.5, 21), eps=EPS)
    print(found, f"{seconds:.0f} s", sep="\n")
    found.plot("x").savefig(PICTURES / "scan.png", dpi=100)


if __name__ == "__main__":
    {"ratio": ratio, "saved": saved, "scan": scan}[sys.argv[1]](*sys.argv[2:])
