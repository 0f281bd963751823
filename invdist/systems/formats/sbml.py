"""SBML models, Levels 1 to 3. The variables are the quantities that reactions or rate rules change."""

import math
import re
from collections import defaultdict
from typing import Any
from xml.parsers import expat

from invdist.errors import InputError
from invdist.systems import limits
from invdist.systems.expressions.expansion import TIME
from invdist.systems.expressions.parsed_model import Event, Model, Reaction
from invdist.systems.expressions.parser import Call, Expression, Instruction

# libSBML's complaints about notes and annotations, which do not change the equations.
_HARMLESS = {*range(10401, 10405), *range(10801, 10806)}
_DRAWING = "layout|render"  # Nor do these packages.


def read_sbml(text: str, source: str) -> Model:
    document = read_document(text, source)  # It owns the model's memory, so it must outlive the reading.
    return _Reader(document.getModel(), source).model


class _Reader:
    def __init__(self, sbml: Any, source: str) -> None:
        self.sbml, self.source, self.model = sbml, source, Model()
        self.rules = {rule.getVariable(): rule for rule in sbml.getListOfRules()}
        if len(self.rules) < sbml.getNumRules():
            raise InputError(f"{source}: two rules set the same quantity.")
        self.assignments = {item.getSymbol(): item for item in sbml.getListOfInitialAssignments()}
        self.targets = {item.getVariable() for e in sbml.getListOfEvents() for item in e.getListOfEventAssignments()}
        self.changes = self._changes()
        self.effects: dict[str, dict[str, Expression]] = defaultdict(dict)  # On each species, by reaction.
        # An initial assignment sees what varies at its starting value, which is kept under a name of its own.
        varying = [*self.rules, *self.changes, *(reaction.getId() for reaction in sbml.getListOfReactions())]
        self.at_start: dict[str, Instruction] = {name: f"{name}(0)" for name in varying} | {TIME: 0.0}

        for function in sbml.getListOfFunctionDefinitions():
            arguments = tuple(function.getArgument(k).getName() for k in range(function.getNumArguments()))
            body = self._formula(function.getBody(), f"function {function.getId()}", {})
            self.model.helpers[self.model.claim(function.getId(), source)] = (arguments, body)
        for species in sbml.getListOfSpecies():
            self._read_species(species)
        for parameter in sbml.getListOfParameters():
            self._define(parameter.getId(), [parameter.getValue() if parameter.isSetValue() else math.nan])
        for compartment in sbml.getListOfCompartments():
            self._define(compartment.getId(), [compartment.getSize() if compartment.isSetSize() else 1.0])
            self.model.sizes.add(compartment.getId())
        for reaction in sbml.getListOfReactions():
            self._read_reaction(reaction)
        for event in sbml.getListOfEvents():
            self._read_event(event)

    def _formula(self, tree: Any, owner: str, renamed: dict[str, Instruction]) -> Expression:
        from invdist.systems.formats.mathml import from_mathml

        return from_mathml(tree, f"{self.source}, {owner}", renamed)

    def _changes(self) -> dict[str, list[tuple[str, list[Instruction]]]]:
        """For each species that reactions change, those reactions with their stoichiometries."""
        numbers: dict[tuple[str, str], float] = defaultdict(float)
        changes: dict[str, list[tuple[str, list[Instruction]]]] = defaultdict(list)
        for reaction in self.sbml.getListOfReactions():
            rate = reaction.getId()
            for sign, side in [(-1.0, reaction.getListOfReactants()), (1.0, reaction.getListOfProducts())]:
                for reference in side:
                    name = reference.getSpecies()
                    if (species := self.sbml.getSpecies(name)) is None:
                        raise InputError(f"{self.source}, reaction {rate}: there is no species {name}.")
                    if species.getBoundaryCondition():
                        continue
                    if species.getConstant() or name in self.rules:
                        raise InputError(f"{self.source}: {name} is constant or has a rule, yet {rate} changes it.")
                    if reference.isSetStoichiometryMath():
                        amount = self._formula(reference.getStoichiometryMath().getMath(), f"reaction {rate}", {}).code
                    elif any(reference.getId() in names for names in (self.rules, self.assignments, self.targets)):
                        amount = (reference.getId(),)
                    else:
                        numbers[name, rate] += sign * _stoichiometry(reference)
                        continue
                    changes[name].append((rate, [sign, *amount, Call("mul", 2)]))
        for (name, rate), number in numbers.items():
            if number:  # A catalyst is not changed.
                changes[name].append((rate, [number]))
        return dict(changes)

    def _read_species(self, species: Any) -> None:
        """A species' symbol means its concentration, unless it has only substance units. Kinetic laws give amounts."""
        name, compartment = species.getId(), self.sbml.getCompartment(species.getCompartment())
        if compartment is None:
            raise InputError(f"{self.source}, species {name}: there is no compartment {species.getCompartment()}.")
        size = compartment.getId()
        is_amount = species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
        if size in self.rules and not is_amount and name not in self.rules:
            # A changing size would dilute the species. Parameters are checked to be constant.
            place = f"{self.source}, the size of compartment {size}"
            self.model.parameters[f"size of {size}"] = Expression((size,), place)

        start: list[Instruction] = [0.0 if name in self.changes or name in self.rules else math.nan]
        if species.isSetInitialAmount():
            start = [species.getInitialAmount(), *([] if is_amount else [size, Call("div", 2)])]
        elif species.isSetInitialConcentration():
            start = [species.getInitialConcentration(), *([size, Call("mul", 2)] if is_amount else [])]

        scaling: list[Instruction] = []
        if factor := species.getConversionFactor() or self.sbml.getConversionFactor():
            scaling += [factor, Call("mul", 2)]
        if not is_amount:
            scaling += [size, Call("div", 2)]
        terms, place = self.changes.get(name, []), f"{self.source}, species {name}"
        for reaction, amount in terms:
            earlier = self.effects[reaction].get(name, Expression((0.0,), place))
            self.effects[reaction][name] = Expression((*earlier.code, *amount, *scaling, Call("sum", 2)), place)
        rate = [item for reaction, amount in terms for item in (*amount, reaction, Call("mul", 2))]
        self._define(name, start, Expression((*rate, Call("sum", len(terms)), *scaling), place) if terms else None)
        self.model.species.add(name)
        self.model.molecule[name] = Expression((1.0, *scaling), place)

    def _define(self, name: str, value: list[Instruction], rate: Expression | None = None) -> None:
        """Make a quantity a variable, a helper or a parameter, as its rule or its `rate` says."""
        model, rule = self.model, self.rules.get(name)
        model.claim(name, self.source)
        if rule is not None and rule.isAssignment():
            self._define_helper(name, self._formula(rule.getMath(), f"rule for {name}", {}))
            return
        start = Expression(tuple(value), f"{self.source}, value of {name}")
        if name in self.assignments:
            start = self._formula(self.assignments[name].getMath(), f"initial assignment to {name}", {})
        start = self._at_start(start)
        if rule is not None:
            rate = self._formula(rule.getMath(), f"rule for {name}", {})
        if rate is None:
            model.parameters[name] = start
            return
        model.equations[name], model.helpers[f"{name}(0)"] = rate, ((), start)
        if not any(isinstance(item, float) and math.isnan(item) for item in start.code):
            model.initial[name] = start

    def _define_helper(self, name: str, formula: Expression) -> None:
        self.model.helpers |= {name: ((), formula), f"{name}(0)": ((), self._at_start(formula))}

    def _at_start(self, formula: Expression) -> Expression:
        code = (self.at_start.get(item, item) if isinstance(item, str) else item for item in formula.code)
        return Expression(tuple(code), formula.place)

    def _read_reaction(self, reaction: Any) -> None:
        name, law = reaction.getId(), reaction.getKineticLaw()
        local: dict[str, Instruction] = {}
        for parameter in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
            unique = f"{name}_{parameter.getId()}"
            while unique in self.model.parameters or self.sbml.getElementBySId(unique) is not None:
                unique += "_"
            local[parameter.getId()] = unique
            self._define(unique, [parameter.getValue() if parameter.isSetValue() else math.nan])
        self._define_helper(
            self.model.claim(name, self.source), self._formula(law.getMath(), f"reaction {name}", local)
        )
        for reference in [*reaction.getListOfReactants(), *reaction.getListOfProducts()]:
            if reference.getLevel() > 2 and reference.isSetId():
                self._define(reference.getId(), [_stoichiometry(reference)])
        if changes := self.effects[name]:
            place = f"{self.source}, reaction {name}"
            sides = [reaction.getListOfReactants(), reaction.getListOfProducts()]
            reactants, products = ([item.getSpecies() for item in side] for side in sides)
            reversible = _stated_reversible(reaction)
            scheme = (" <-> " if reversible else " -> ").join(map(_written_side, sides)).strip()
            self.model.reactions.append(Reaction(name, changes, reversible, place, reactants, products, scheme))

    def _read_event(self, event: Any) -> None:
        name, trigger = event.getId() or f"unnamed, line {event.getLine()}", event.getTrigger()
        if trigger is None or not trigger.isSetMath():  # Level 3 Version 2 allows this, and it never fires.
            return

        def formula(part: Any) -> Expression:
            if part is None or not part.isSetMath():
                return Expression((0.0,), self.source)
            return self._formula(part.getMath(), f"event {name}", {})

        assignments = {
            item.getVariable(): formula(item) for item in event.getListOfEventAssignments() if item.isSetMath()
        }
        for target in assignments:
            if self.sbml.getCompartment(target) is not None:
                raise InputError(f"{self.source}: invdist does not support events ({name}) that resize a compartment.")
            if target not in self.model.equations and target not in self.model.parameters:
                raise InputError(f"{self.source}, event {name}: {target} is not a quantity that an event can set.")
        flags = trigger.getInitialValue(), trigger.getPersistent(), event.getUseValuesFromTriggerTime()
        parts = map(formula, (trigger, event.getDelay(), event.getPriority()))
        self.model.events.append(Event(name, next(parts), next(parts), next(parts), assignments, *flags))


def _stated_reversible(reaction: Any) -> bool | None:
    """libSBML fills in the default of Levels 1 and 2, but writes out only what the file stated."""
    stated = reaction.getLevel() > 2 or re.match(r"<[^>]*\sreversible=", reaction.toSBML())
    return reaction.getReversible() if stated else None


def _written_side(references: Any) -> str:
    return " + ".join(f"{_stoichiometry(item):g} {item.getSpecies()}".removeprefix("1 ") for item in references)


def _stoichiometry(reference: Any) -> float:
    value = reference.getStoichiometry()
    return 1.0 if math.isnan(value) else value / reference.getDenominator()


def read_document(text: str, source: str) -> Any:
    try:
        import libsbml
    except ImportError:
        raise InputError("Reading SBML needs the extra `sbml`: pip install python-libsbml.") from None
    # The text is decoded already, whatever its declaration says.
    body = re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text)
    _check_xml(body, source)
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + body)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not _is_harmless(error):
            detail = error.getMessage().strip().splitlines()[-1].strip()
            cause = f"{error.getShortMessage().rstrip('. ')}. {'' if detail.startswith('Reference:') else detail:.300}"
            raise InputError(f"{source}, line {error.getLine()}: this is not valid SBML. {cause.strip()}")
    if document.getModel() is None:
        raise InputError(f"{source} holds no SBML model.")
    _refuse_unsupported(document, source)
    return document


def _is_harmless(error: Any) -> bool:
    """libSBML files some errors of a package under the core, and then names the package only in its message."""
    drawn = re.fullmatch(_DRAWING, error.getPackage()) or re.search(
        rf"[Pp]ackage ['\"]?({_DRAWING})", error.getMessage()
    )
    return bool(drawn) or error.getErrorId() in _HARMLESS


def _check_xml(text: str, source: str) -> None:
    """libSBML recurses once for each level and expands entities, so both are bounded before it sees the file."""
    parser, open_tags = expat.ParserCreate(), []

    def enter(tag: str, _: object) -> None:
        open_tags.append(tag)
        if len(open_tags) > limits.XML_NESTING:
            raise InputError(f"{source} is nested beyond the limit of {limits.XML_NESTING} levels.")

    def refuse_entity(*_: object) -> None:
        raise InputError(f"{source} declares XML entities, which SBML does not use.")

    parser.StartElementHandler, parser.EndElementHandler = enter, lambda _: open_tags.pop()
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        problem = expat.ErrorString(error.code)
        raise InputError(f"{source}, line {error.lineno}: this is not valid XML ({problem}).") from None


def _refuse_unsupported(document: Any, source: str) -> None:
    sbml = document.getModel()
    namespaces = document.getNamespaces()
    packages = [namespaces.getURI(k) for k in range(namespaces.getNumNamespaces())]
    packages = [uri for uri in packages if not re.search(f"/({_DRAWING})/", uri)]
    found = {
        "algebraic rules": [f"line {rule.getLine()}" for rule in sbml.getListOfRules() if rule.isAlgebraic()],
        "fast reactions": [r.getId() for r in sbml.getListOfReactions() if r.isSetFast() and r.getFast()],
        "reactions with no kinetic law": [r.getId() for r in sbml.getListOfReactions() if not r.isSetKineticLaw()],
        "SBML packages that change the mathematics": [
            uri for uri in packages if re.search(r"/level3/.*/version\d+$", uri) and document.getPackageRequired(uri)
        ],
    }
    for feature, instances in found.items():
        if instances:
            raise InputError(f"{source}: invdist does not support {feature} ({', '.join(instances[:5])}).")
