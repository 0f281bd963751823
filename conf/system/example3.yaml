# The paper's Example 3: copies of one planar system, coupled by a matrix B. Any even dim works.
name: example3
eps: 0.1
builder: coupled_blocks
dim: 10
domain: [-2, 2]
sigma: null # B
walls: false
parameters: {}
reference:
  paper: true
paper:
  route: network # The paper is about networks. It stands in for solver.route=auto.
  data: {trajectories: 10000, pairs: 50, step: 0.01, radius: 0.2}
  solver: {width: 100, lambda_trajectory: 0.1}
