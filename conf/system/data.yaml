# Your own trajectories.
name: data
eps: null
path: null # .csv, .tsv, .npy or .npz
time: null # the column of times
step: null # or the time between two rows
trajectory: null # the column that tells the trajectories apart
columns: null # those of the variables; by default all the others
sigma: null # 1
domain: null # where the data are
walls: false
periodic: null # angles and their periods, as in {phi: [-pi, pi]}
every: null # keep one row in so many
runs: null # rows or columns, if each is a run of one variable
