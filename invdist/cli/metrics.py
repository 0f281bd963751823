"""Whether a run computes its passage times."""

from invdist.landscape.landscape import Landscape
from invdist.landscape.solution import Trait

# Up to these, `passage_times=auto` computes them. The cost grows with the ridges to be searched and with each step.
MOST_WELLS, MOST_VARIABLES = 6, 12
ON_REQUEST = "To have them, run the command line with resume=FOLDER passage_times=true."


def why_no_times(land: Landscape, wanted: bool | str) -> str | None:
    """None if they are to be computed; else a sentence for the reader, which is empty where there can be none."""
    if len(land.wells()) < 2:
        return ""
    if Trait.NO_DYNAMICS in land.traits:
        return "A reweighted run gives p, and no passage times."
    if wanted is True or land.has_rates:
        return None
    if wanted is False:
        cause = "they were turned off"
    elif not land.verdict.trusted:
        cause = f"the {'dynamics are' if land.verdict.density_trusted else 'landscape is'} not trusted"
    elif land.mode == "quasipotential":
        cause = "a quasipotential belongs to no one noise level"
    elif Trait.CELLS in land.traits and land.mesh_passages is None:
        cause = "simulating a drift that was fitted to snapshots can take many minutes"
    elif len(land.wells()) > MOST_WELLS or land.dim > MOST_VARIABLES:
        cause = f"they can take long with more than {MOST_WELLS} wells or {MOST_VARIABLES} variables"
    else:
        return None
    return f"Passage times were not computed, as {cause}. {ON_REQUEST}"
