# The paper's Example 1: two wells, with a drift that is not a gradient.
name: example1
eps: 0.1
equations:
  x: x*(1 - x^2)/5 + y*(1 + sin(x))
  y: -y + 2*x*(1 - x^2)*(1 + sin(x))
domain: [[-2, 2], [-3, 3]]
sigma: [0.31622776601683794, 1] # D = diag(0.1, 1)
walls: false
parameters: {}
reference:
  paper: true
  quasipotential: ((1 - x^2)^2 + y^2)/2
paper:
  route: network # The paper is about networks. It stands in for solver.route=auto.
  data: {uniform_points: 10000, trajectories: 500, pairs: 100, step: 0.01, radius: 0.1}
  # The steps are our choice: the wells' relative depth settles last.
  solver: {width: 50, lambda_known: 1.0, lambda_trajectory: 0.1, steps: 30000}
