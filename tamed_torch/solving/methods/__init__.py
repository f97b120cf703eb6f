"""The methods, each in a file of its own. `METHODS` has those of torchsde, by its names, for each calculus."""

from tamed_torch.solving.methods import euler, euler_heun, heun, midpoint, milstein, reversible_heun, srk

METHODS = {
    "ito": {"euler": euler.Euler(), "milstein": milstein.Milstein("ito"), "srk": srk.StochasticRungeKutta()},
    "stratonovich": {
        "midpoint": midpoint.Midpoint(),
        "heun": heun.Heun(),
        "euler_heun": euler_heun.EulerHeun(),
        "milstein": milstein.Milstein("stratonovich"),
        "reversible_heun": reversible_heun.ReversibleHeun(),
    },
}
