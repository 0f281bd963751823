"""Keep the libraries that invdist imports and runs from changing the caller's warning filters and loggers."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

LIGHTNING_LOGGERS = ("pytorch_lightning", "lightning_fabric")


@contextmanager
def undisturbed() -> Iterator[None]:
    """Put the filters, the root logger and Lightning's loggers back as they were."""
    loggers = [logging.getLogger(name) for name in ("", *LIGHTNING_LOGGERS)]
    before = [(logger.level, logger.propagate, list(logger.handlers)) for logger in loggers]
    try:
        with warnings.catch_warnings():
            yield
    finally:
        for logger, (level, propagate, handlers) in zip(loggers, before, strict=True):
            logger.setLevel(level)
            logger.propagate, logger.handlers = propagate, handlers
