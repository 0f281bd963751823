# @package _global_
# Partially known dynamics: the drift from noise-free trajectories, and V for a given noise.
method:
  name: trajectory
  # For the settings that conf/solver/paper.yaml leaves null, as chosen on Example 1.
  recipe:
    learning_rate: 0.005
    final_learning_rate: 0.0001
    first_rho: 1.0
    potential_gain: 1.5
    residual_gain: 1.5
    input_gain: 1.0
