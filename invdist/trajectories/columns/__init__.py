"""Which columns of a table are its clock, its labels and its variables."""
