# @package _global_
# The limit of V as eps falls to 0, from noise-free trajectories.
method:
  name: quasipotential
  # For the settings that conf/solver/paper.yaml leaves null, as chosen on Example 1.
  recipe:
    learning_rate: 0.01
    final_learning_rate: 0.0001
    first_rho: 1.0
    potential_gain: 1.5
    residual_gain: 1.5
    input_gain: 1.0
