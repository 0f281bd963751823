# The paper's recipe. A system's `paper.solver` block replaces these values, and conf/mode/ fills those left null.
name: paper
width: 50 # units in each hidden layer
depth: 2 # hidden layers
lambda_known: 1.0 # lambda in L_dyn + lambda L_con, with known dynamics
lambda_trajectory: 0.1 # and with trajectories, the quasipotential included
batch_size: 5000
steps: 12000
learning_rate: null # Adam's first rate
final_learning_rate: null # its last, after exponential decay
first_rho: null # the quadratic's rho at the start, in standardised coordinates
potential_gain: null # the unit of the network in V
residual_gain: null # the unit of g, as a multiple of the typical drift
input_gain: null # the size of the first layer's weights at the start
density_loss: data # data is Appendix B's; penalty has the normalisation and boundary terms
density_points: 500 # where `data` is given the density
lambda_normalisation: 1.0 # lambda_1 and
lambda_boundary: 1.0 # lambda_2 of `penalty`
