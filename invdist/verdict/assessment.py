"""`assess`, under the name that programs know it by. It belongs to the residual route."""

from invdist.solvers.residual.route import assess

__all__ = ["assess"]
