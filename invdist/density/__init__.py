"""A potential as a probability density: its normalisation, samples, marginals and error bars."""
