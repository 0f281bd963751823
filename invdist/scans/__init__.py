"""Landscapes along a parameter, from `invdist.scan` or from the runs of a sweep."""
