"""The HTML page and its figures, and the names that a run's errors have there and in metrics.json."""

# For each kind of reference, the suffix of its "rrmse" and "rmae", and what to call it.
REFERENCES = {
    "converged": ("", "converged reference"),
    "paper": ("_paper", "the paper's reference"),
    "density": ("_density", "on samples of the density"),
}
ERRORS = [f"{measure}{suffix}" for suffix, _ in REFERENCES.values() for measure in ("rrmse", "rmae")]
