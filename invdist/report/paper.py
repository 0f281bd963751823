"""Draw the five figures of the paper from folders of runs: `python -m invdist.report.paper outputs/paper`."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
import yaml

from invdist.errors import InputError, InvdistError
from invdist.landscape.landscape import load
from invdist.reference.catalogue import references
from invdist.report.paper_figures import FIGURES, Result
from invdist.settings.methods import METHODS, default_solver
from invdist.systems.configs import build_system

Runs = dict[Path, dict[str, Any]]


def main(arguments: Sequence[str]) -> int:
    """Draws each figure whose runs are there, and names what the others lack. Returns 1 if none could be drawn."""
    parser = argparse.ArgumentParser(prog="python -m invdist.report.paper", description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, help="folders that hold runs, at any depth")
    parser.add_argument("--solver", choices=("paper", "fast"), default="paper", help="whose V to show (default: paper)")
    parser.add_argument("--to", type=Path, help="where the PNG files go (default: figures/ in the first folder)")
    given = parser.parse_args(arguments)
    target, drawn = given.to or given.folders[0] / "figures", 0
    try:
        find = partial(_find, _fitted_runs(given.folders), given.solver)
        for name, draw in FIGURES.items():
            try:
                image = draw(find).png()
            except InvdistError as error:
                print(f"{name} is not drawn: {error}", file=sys.stderr)
                continue
            target.mkdir(parents=True, exist_ok=True)
            (target / f"{name}.png").write_bytes(image)
            print(target / f"{name}.png")
            drawn += 1
    except (InvdistError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    return 0 if drawn else 1


def _fitted_runs(folders: Sequence[Path]) -> Runs:
    runs = {}
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"There is no folder {folder}. Give one that holds runs.")
        for landscape in sorted(folder.rglob("landscape.npz")):
            try:
                config = yaml.safe_load(landscape.with_name("config.yaml").read_text(encoding="utf-8"))
                key = config["system"]["name"], config["mode"], config["solver"]["name"], config["eps"]
                runs[landscape] = {**config, "key": key, "seed": int(config["seed"])}
            except (OSError, ValueError, KeyError, TypeError, yaml.YAMLError):
                print(f"{landscape} is left out: it has no readable config.yaml beside it.", file=sys.stderr)
    return runs


def _find(runs: Runs, solver: str, name: str, mode: str, eps: float | None) -> Result:
    """The matching run with the lowest seed, never the best one, and the reference that the paper shows beside it."""
    solver = solver if (mode, solver) in METHODS else default_solver(mode)
    matching = [
        path for path, run in runs.items() if run["key"][:3] == (name, mode, solver) and eps in (None, run["key"][3])
    ]
    if not matching:
        wanted = f"system={name} mode={mode} solver={solver}" + (f" eps={eps}" if eps else "")
        raise InputError(f"it needs a run of `python -m invdist.run {wanted}`.")
    path = min(matching, key=lambda path: runs[path]["seed"])
    land, config = load(path), runs[path]["system"]
    found = references(config, build_system(config), land.eps, mode == "quasipotential", by_mesh=land.route != "mesh")
    if not (reference := found.get("paper") or found.get("converged")):
        raise InputError(f"the system of {path.parent} was changed, and has no reference.")
    return Result(land.potential, reference.potential, torch.stack([land.box.lower, land.box.upper], 1).numpy())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
