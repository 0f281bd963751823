"""Clustering, resampling, and mixtures that can be drawn from and evaluated exactly."""
