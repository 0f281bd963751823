# @package _global_
# The baseline of the paper's Appendix B: a network for p itself.
method:
  name: density
  # For the settings that conf/solver/paper.yaml leaves null, as chosen on Example 1.
  recipe:
    learning_rate: 0.003
    final_learning_rate: 0.0001
    first_rho: 1.0
    potential_gain: 1.0
    residual_gain: 1.0
    input_gain: 3.0
