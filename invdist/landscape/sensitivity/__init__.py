"""How a well's probability, a passage time, a barrier or a mean changes with each parameter and with ε."""
