"""Recorded trajectories: `formats` parses files into tables, and `columns` finds the roles of their columns."""
