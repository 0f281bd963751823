"""The Gaussian route: the linear noise approximation of a single narrow well, and its corrections in √ε."""
