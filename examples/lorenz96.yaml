# Lorenz's ring of five weather variables, which is chaotic. eps=0.5
equations:
  a: (b - d)*e - a + F
  b: (c - e)*a - b + F
  c: (d - a)*b - c + F
  d: (e - b)*c - d + F
  e: (a - c)*d - e + F
parameters: {F: 8}
initial: {a: 1, b: 2, c: 8, d: 0, e: -1}
