"""Limits on a model, far above real use, so that a wrong file is refused quickly."""

from collections.abc import Mapping

from invdist.errors import InputError

FILE_BYTES = 10_000_000
VARIABLES = 1000
NESTING = 100  # of brackets in one expression, and of helper functions that call each other
OPERATIONS = 100_000  # in one expression, and in the whole drift once helper functions are written out
XML_NESTING = 1000  # Exporters nest a long sum one level for each term.
EVENTS = 2000  # firings of timed events; any more are taken never to end
RECORDED_NUMBERS = 250_000_000  # in one simulated recording: 2 GB, of which it needs several copies
SETTING_DEPTH = 8  # of lists within lists; a matrix has 2
SETTING_ENTRIES = 1_100_000  # with YAML's aliases written out: room for a full sigma of the largest model


def check_size(setting: object, title: str) -> None:
    """Refuse lists and mappings that are too deep or too long to walk through."""
    pending = [(setting, 0)]
    for item, depth in pending:
        if isinstance(item, Mapping | list | tuple):
            pending += [(inner, depth + 1) for inner in (item.values() if isinstance(item, Mapping) else item)]
        if depth > SETTING_DEPTH:
            raise InputError(f"{title} has brackets nested more than {SETTING_DEPTH} deep. A matrix needs only two.")
        if len(pending) > SETTING_ENTRIES:
            raise InputError(f"{title} has more than {SETTING_ENTRIES} entries.")
