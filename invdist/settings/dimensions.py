"""Every number of variables at which a method changes, each with its reason. A limit is the last that it holds for."""

import math

# A quadrature on a grid of 100 cells a side is exact and costs 10⁴ values. With a third variable, sampling is cheaper.
QUADRATURE = 2
# A planar fit is over in about the second that compiled code takes to load, so it evaluates its equations in torch.
UNCOMPILED = 2
# Some 10⁴ uniform points leave no gap wider than a twentieth of the box. Above, points follow the process instead.
UNIFORM_POINTS = 3
# A mesh's factors cost n³ for n nodes a side in a plane, and n⁶ in space, where only a smooth V is resolved in time.
MESH = 3
# D(x) of a recording has d(d − 1)/2 correlations, each a smooth field. With more than six they are held constant.
FITTED_CORRELATIONS = 4
# The residual needs d passes for the Laplacian, and splitting by level can fill the tails on every side.
RESIDUAL_IN_TAILS = 5
# A deep, narrow network follows a winding valley. With more variables, each needs units of its own, so it is wide.
DEEP_NETWORK = 10
# A mixture of Gaussians gives the bulk with no network. On six genes, 128 of them are too few.
MIXTURE_AS_V = 5
# Sobol's later coordinates are correlated in pairs, over a few thousand draws. They are replaced by random ones.
QUASI_RANDOM = 12
# An implicit step factors a Jacobian, at d³. Here that costs as much as the 300 explicit steps that it replaces.
IMPLICIT_STEPS = 30
# Parameters of the residual route's network, reached at about 70 variables. Above, it trains on mini-batches, since
# JᵀJ takes seconds to form.
DENSE_PARAMETERS = 4000
# (variables, regions, Gaussians in each) of a proposal. Many follow a winding curve, but each covariance takes d² data.
MIXTURE_SIZES = ((1, 1, 8), (2, 1, 40), (5, 1, 64), (12, 4, 12), (24, 8, 2), (math.inf, 10, 1))
