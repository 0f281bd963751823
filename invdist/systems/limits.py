"""Limits on a model, far above real use, so that a wrong file is refused quickly."""

FILE_BYTES = 10_000_000
VARIABLES = 1000
NESTING = 100  # of brackets in one expression, and of helper functions that call each other
OPERATIONS = 100_000  # in one expression, and in the whole drift once helper functions are written out
XML_NESTING = 1000  # Exporters nest a long sum one level for each term.
EVENTS = 2000  # firings of timed events; any more are taken never to end
RECORDED_NUMBERS = 250_000_000  # in one simulated recording: 2 GB, of which it needs several copies
