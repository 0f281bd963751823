"""An SBML file as libSBML reads it, refused with the cause if it is invalid or needs what is not supported."""

import re
from typing import Any
from xml.parsers import expat

from invdist.errors import InputError
from invdist.systems import limits

# libSBML's complaints about notes and annotations, which do not change the equations.
_HARMLESS = {*range(10401, 10405), *range(10801, 10806)}
_DRAWING = "layout|render"  # Nor do these packages.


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
