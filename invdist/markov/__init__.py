"""Jump processes on finitely many states. Nothing here knows of a drift or a gradient."""
