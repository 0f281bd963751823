"""The simulation-led route: V fitted to a long simulation, and sharpened by its equation."""
