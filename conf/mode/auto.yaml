# @package _global_
# known for a system, and trajectory for system=data.
method:
  name: null
