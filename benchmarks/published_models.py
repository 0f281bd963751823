"""Read a folder of published models, and compare the SBML drifts with libRoadRunner's.

    python benchmarks/published_models.py FOLDER [--time 100] [--notes]

Each .ode, .xml and .sbml file below the folder is loaded and checked, frozen at the given time if it asks for one.
SBML files are loaded again with noise="chemical". Nothing is fitted. The comparison needs `pip install libroadrunner`.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from invdist import InputError, System

LATE = 1e15  # The time at which libRoadRunner stands for the long run.


def loaded(path, moment, **settings):
    """The checked system or its refusal, and the time that it was frozen at."""
    for frozen in (None, moment):
        try:
            system = System.from_file(path, time=frozen, **settings)
            system.check()
            return system, frozen
        except InputError as error:
            refusal = error
            if "time=" not in str(error):
                break
    return refusal, None


def disagreement(path, system, frozen):
    """The largest difference of a rate from libRoadRunner's, as a share of that rate's largest size, over 20 states.

    libRoadRunner runs the events itself. The states keep the totals, and the eliminated variables are compared too.
    """
    import libsbml
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    document = libsbml.readSBML(str(path))
    model, runner = document.getModel(), roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    if model.getNumEvents():
        runner.integrator.maximum_num_steps = 10**7
        runner.simulate(0, frozen or 1e4, 1001)
    runner.model.setTime(LATE if frozen is None else frozen)
    names = [*system.names, *system.eliminated]
    rows = np.array([*np.eye(system.dim, system.dim + 1), *(row.numpy() for row in system.eliminated.values())])
    start = np.ones(system.dim) if system.initial is None else system.initial.numpy()
    x = np.where(start != 0, start, 0.1) * np.random.default_rng(0).uniform(0.5, 1, (20, system.dim))
    ours, theirs = system.drift(x) @ rows[:, :-1].T, []
    species = [model.getSpecies(name) for name in names]
    volumes = np.array([runner[s.getCompartment()] if s and not s.getHasOnlySubstanceUnits() else 1 for s in species])
    for state in x @ rows[:, :-1].T + rows[:, -1]:
        for name, value in zip(names, state * volumes, strict=True):
            runner[name] = value
        theirs.append([runner[f"{name}'"] for name in names] / volumes)
    both = np.isfinite(theirs).all(1)
    ours, theirs = ours[both], np.array(theirs)[both]
    return (np.abs(ours - theirs).max(0) / np.maximum(np.abs(theirs).max(0), 1e-12 * np.abs(theirs).max())).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--time", type=float, default=100, help="for the models whose inputs never settle")
    parser.add_argument("--notes", action="store_true", help="print what was assumed in reading each model")
    arguments = parser.parse_args()
    paths = sorted(path for path in arguments.folder.rglob("*") if path.suffix in (".ode", ".xml", ".sbml"))
    passed, timed, chemical, errors, seconds = 0, 0, 0, [], []
    for path in paths:
        started = time.process_time()
        system, frozen = loaded(path, arguments.time)
        seconds.append(time.process_time() - started)
        if isinstance(system, InputError):
            print(f"{path.name}: REFUSED. {system}")
            continue
        passed, timed = passed + 1, timed + (frozen is not None)
        line, notes = f"{path.name}: {system.dim} of {system.dim + len(system.eliminated)} free", system.notes
        line += "" if frozen is None else f", at time {frozen:g}"
        if path.suffix != ".ode":
            errors.append(disagreement(path, system, frozen))
            noisy, _ = loaded(path, arguments.time, noise="chemical")
            chemical += isinstance(noisy, System)
            line += f"; drift within {errors[-1]:.0e}; chemical: "
            line += f"{noisy.dim} free" if isinstance(noisy, System) else f"REFUSED. {noisy}"
            notes = noisy.notes if isinstance(noisy, System) else notes
        print(line, *(notes if arguments.notes else []), sep="\n    ", flush=True)
    print(
        f"{passed} of {len(paths)} load and pass check(), {timed} of them with time=; {chemical} with chemical noise."
    )
    print(f"Median {np.median(seconds):.2f} CPU seconds, at most {max(seconds):.1f}.")
    if errors:
        print(f"The {len(errors)} SBML drifts are within {max(errors):.0e} of libRoadRunner's.")


if __name__ == "__main__":
    main()
