# Your own trajectories. What is null is found from the file.
name: data
eps: null
path: null # a text table, COLVAR, .xvg, .xlsx, .npy or .npz, perhaps compressed; or a pattern, or a list of files
time: null # the column of times
step: null # or the time between two rows
trajectory: null # the column that tells the trajectories apart
columns: null # those of the variables, or tracked points such as [nose]
periodic: null # angles and their periods, as in {phi: [-pi, pi]}
every: null # keep one row in so many
runs: null # rows or columns, if each is a run of one variable
backwards: null # true if the clock counts back, as an age before the present does
dayfirst: null # true if 01/02/2024 is in February
log: null # the variables to take the logarithm of, or true for all
missing: null # a value that means "not seen"
likelihood: null # the least at which a tracked point counts as seen
sheet: null # of a spreadsheet
centre: null # the variables to measure from the mean of their own trajectory, or true for all
weights: null # the column of weights that undo a bias
kT: null # or the thermal energy, to reweight by the bias columns
sigma: null # 1
domain: null # where the data are
walls: false
