"""The main figure of a landscape."""
