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
  name: fast
  effort: 1.0
  width: null
  points: null
  first_step: null
  pseudo_steps: null
  iterations: null
  tolerance: null
  length_scale: null
  balance: true
  retries: 1
  route: auto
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
