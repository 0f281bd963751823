# The noise is equal at both ends of the ring. p is in proportion to 1 + |x|.
equations: {x: 0}
sigma: {x: 1/sqrt(1 + abs(x))}
domain: [-1, 1]
periodic: [x]
