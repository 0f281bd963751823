"""V around a rest point, as a power series in √ε."""
