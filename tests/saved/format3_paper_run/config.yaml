system:
  clamp: {}
  name: double_well
  eps: 0.1
  equations:
    x: x - x^3 - tilt
  domain:
  - -2.5
  - 2.5
  sigma: 1
  walls: false
  parameters:
    tilt: 0.1
  reference:
    potential: (x^2 - 1)^2/4 + tilt*x
mode: known
eps: 0.1
seed: 0
solver:
  name: paper
  width: 8
  depth: 2
  lambda_known: 1.0
  lambda_trajectory: 0.1
  batch_size: 64
  steps: 40
  learning_rate: 0.02
  final_learning_rate: 0.0003
  first_rho: 2.0
  potential_gain: 1.5
  residual_gain: 0.15
  input_gain: 3.0
  density_loss: data
  density_points: 500
  lambda_normalisation: 1.0
  lambda_boundary: 1.0
data:
  uniform_points: 10000
  sde_points: 0
  sde_step: null
  sde_distance: null
  trajectories: 500
  pairs: 100
  step: null
  radius: null
transitions: 1000000
noisy_step: 0.01
resamples: 32
noise: auto
method: {}
