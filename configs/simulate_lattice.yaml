# A field on a periodic lattice of 6 x 6 x 6 sites. Taming each coordinate keeps the bias low in high dimension.
model: ginzburg_landau
dim: 6
taming: coordinate
dt: 1e-2
steps: 1000
paths: 64
seed: 0
