"""Noisy recordings: their drift and noise, and the occupancy route."""
