"""SBML files written from a few lines of reactions."""

import re
from collections.abc import Callable, Container, Mapping, Sequence
from pathlib import Path
from typing import Any

import libsbml

from invdist import System


def network_in(
    folder: Path,
    species: Mapping[str, float],
    reactions: Sequence[tuple[str, str]],
    events: Sequence[Any] = (),
    rules: Mapping[str, str] | None = None,
    parameters: Mapping[str, float] | None = None,
    sizes: Mapping[str, float] | None = None,
    held: Container[str] = (),
    **settings: Any,
) -> System:
    """Reactions are ("A A > B", rate); = is reversible and ~ does not say. Events are (trigger, values, delay)."""
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    for name, value in species.items():
        add(model.createCompartment, Id=f"in_{name}", Size=(sizes or {}).get(name, 1))
        added = add(model.createSpecies, Id=name, Compartment=f"in_{name}", InitialConcentration=value)
        added.setBoundaryCondition(name in held)
    for name, value in (parameters or {}).items():
        add(model.createParameter, Id=name, Value=value, Constant=False)
    for name, formula in (rules or {}).items():
        add(model.createAssignmentRule, Variable=name, Math=formula)
    for k, (scheme, rate) in enumerate(reactions):
        reaction = add(model.createReaction, Id=f"r{k}", **({} if "~" in scheme else {"Reversible": "=" in scheme}))
        sides = re.split("[=>~]", scheme)
        for create, side in zip([reaction.createReactant, reaction.createProduct], sides, strict=True):
            for name in side.split():
                add(create, Species=name)
        add(reaction.createKineticLaw, Math=rate)
    for trigger, assignments, *delay in events:
        event = model.createEvent()
        add(event.createTrigger, Math=trigger)
        for formula in delay:
            add(event.createDelay, Math=formula)
        for name, formula in assignments.items():
            add(event.createEventAssignment, Variable=name, Math=formula)
    libsbml.writeSBMLToFile(document, str(folder / "m.xml"))
    return System.from_file(folder / "m.xml", **settings)


def add(create: Callable[[], Any], **attributes: Any) -> Any:
    element = create()
    for key, value in attributes.items():
        getattr(element, f"set{key}")(libsbml.parseL3Formula(value) if key == "Math" else value)
    return element
