"""States with their velocities, as single-cell data are."""
