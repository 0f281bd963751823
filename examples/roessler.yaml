# A chaotic spiral, with rare tall spikes in z. eps=0.01
equations: {x: -y - z, y: x + 0.2*y, z: 0.2 + z*(x - 5.7)}
initial: {x: 1, y: 1, z: 0.1}
sigma: [1, 1, 0.1]
walls: {z: lower}
