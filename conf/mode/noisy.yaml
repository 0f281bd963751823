# @package _global_
# The drift and the noise from recordings of the noisy system, and then V with error bars.
method:
  name: noisy
transitions: 1000000 # how much noisy data a system generates for itself,
noisy_step: 0.01 # and at what step
resamples: 32 # the fits behind the error bars; 0 turns them off
noise: auto # constant, state, or whichever held-out data prefer
