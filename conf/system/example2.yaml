# The paper's Example 2: a stiff limit cycle of two cyclins.
name: example2
eps: 0.1
equations:
  x: 100*((alpha^2 + x^2)/(1 + x^2)/(1 + y) - a*x)
  y: 100/tau0*(b - y/(1 + c*x^2))
domain: [[0, 8], [0, 6]]
sigma: 1
walls: false
parameters: {alpha: 0.1, a: 0.1, tau0: 5, b: 0.1, c: 100}
reference:
  paper: true
  domain: null # Not used: the mesh finds the box of the converged reference itself.
paper:
  route: network # The paper is about networks. It stands in for solver.route=auto.
  data: {uniform_points: 2000, sde_points: 8000, sde_step: 0.001, sde_distance: 1.0}
  solver:
    width: 80
    lambda_known: 0.3
    # Not published. V is some fifty times larger here than in Example 1.
    first_rho: 10
    potential_gain: 75
    residual_gain: 0.6
    input_gain: 2
    learning_rate: 0.005
    final_learning_rate: 0.0002
    steps: 20000
