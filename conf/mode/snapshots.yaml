# @package _global_
# The drift from states with noisy velocities, and then V. It is the mode of system=snapshots.
method:
  name: snapshots
