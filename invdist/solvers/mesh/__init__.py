"""The mesh route: the paper's equation for V on a local basis, in one to three variables."""
