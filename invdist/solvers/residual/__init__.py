"""The residual route: V from its equation alone, by a small network and Levenberg–Marquardt."""
