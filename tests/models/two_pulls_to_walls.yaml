# At eps = 0.01, two independent exponential densities, of means 0.05 and 0.1.
equations: {x: -0.2, y: -0.1}
walls: lower
