"""Densities that can be drawn from and evaluated exactly, fitted to states: proposals for importance sampling."""
