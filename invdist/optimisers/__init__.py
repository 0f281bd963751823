"""Levenberg–Marquardt and its kin. They know nothing of landscapes."""
