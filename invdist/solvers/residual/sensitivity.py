"""The core's `slopes`, under a name that programs know it by."""

from invdist.landscape.sensitivity.engines import slopes

__all__ = ["slopes"]
