# @package _global_
# Known dynamics: V from the system's equations.
method:
  name: known
  # For the settings that conf/solver/paper.yaml leaves null, as chosen on Example 1.
  # V starts steep and g small, because from a flat V Adam finds a solution whose probability enters through the edge.
  recipe:
    learning_rate: 0.02
    final_learning_rate: 0.0003
    first_rho: 2.0
    potential_gain: 1.5
    residual_gain: 0.15
    input_gain: 3.0
