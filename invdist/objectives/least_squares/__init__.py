"""The known-dynamics objective as a least-squares problem: its rows, weights and schedule."""
