# The drift -x - x^3 from x = 5, where Euler explodes at the larger steps.
model: quartic
x0: 5
dts: [0.25, 0.125, 0.0625, 0.03125]
horizon: 16
paths: 4096
seed: 0
