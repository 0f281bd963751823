# Your own model. A setting left null is taken from the file, if the file has it.
name: file
eps: null
path: null # model.yaml, model.ode, model.xml (SBML) or file.py:function
domain: null # found from the dynamics
sigma: null # 1; numbers, expressions in the variables, or file.py:function
calculus: null # ito, or stratonovich
walls: null # false
periodic: null # the variables that are angles; the domain of each is one period
initial: null # the starting state, which sets the totals of conservation laws
time: null # at which inputs and timed events are frozen; the long run (inf) if they settle
noise: null # chemical, for the noise of an SBML model's reactions, with eps = 1 / system size
parameters: {}
names: null # of a Python drift's variables
reference: {}
