# The default solver. It chooses what is null from the system itself.
name: fast
effort: 1.0 # trades time for accuracy: scales the iterations, and tightens the tolerance
depth: null # how far above its minimum V is wanted, in eps; up to 6 is quicker, and null is as far as a route reaches
width: null # units in each of the two hidden layers; a given width is never grown
points: null # collocation points of one iteration
first_step: null # the first pseudo-time step, in the system's unit of time
pseudo_steps: null # steps along the Fokker-Planck flow; 0 is plain least squares
iterations: null # the most iterations after those steps
tolerance: null # the relative residual at which to stop
length_scale: null # the network's unit of length, in standard deviations of the points
balance: true # cool from a higher eps, and hold each basin's net flux at zero
retries: 1 # further attempts after a failed verdict
route: auto # the cheapest route that passes its checks; network for the same among networks; or the name of one
