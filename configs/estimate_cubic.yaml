# E x^2 for dX = (-X - X^3) dt + dB, which is 0.289602.
model: quartic
sigma: 1
phi: square
tol: 2e-3
seed: 0
