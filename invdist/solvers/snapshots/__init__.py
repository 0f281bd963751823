"""mode=snapshots: a drift fitted to noisy velocities, and kept to where there are cells."""
