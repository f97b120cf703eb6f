# A convex energy with known moments, which the summary prints beside the sampled ones.
model: quartic
dim: 4
seed: 0
