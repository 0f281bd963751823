"""The checks of a fitted landscape, none of which needs a reference solution."""
