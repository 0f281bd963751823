"""When equations are worth handing to compiled code, which takes about a second to load."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from invdist.settings import dimensions

_repaid: ContextVar[bool] = ContextVar("compiled", default=False)


def is_worth_compiling(dim: int) -> bool:
    return dim > dimensions.UNCOMPILED or _repaid.get()


@contextmanager
def many_fits(count: int) -> Iterator[None]:
    """Compile even the smallest systems inside, if so many fits repay that."""
    token = _repaid.set(count > 10)
    try:
        yield
    finally:
        _repaid.reset(token)
