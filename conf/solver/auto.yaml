# The mode's first solver in invdist/settings/methods.py: paper for density and quasipotential, and otherwise fast.
name: null
