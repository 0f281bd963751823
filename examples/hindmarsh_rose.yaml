# A bursting neuron: spikes in x and y, switched on and off by the slow z. eps=0.002
equations: {x: y - x^3 + 3*x^2 - z + I, y: 1 - 5*x^2 - y, z: r*(4*(x + 1.6) - z)}
parameters: {I: 2.5, r: 0.006}
initial: {x: -1, y: -5, z: 2}
sigma: [1, 1, 0.1]
