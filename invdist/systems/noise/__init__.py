"""The noise σ(x): from expressions or a Python function, from reactions, or from white-noise terms."""
