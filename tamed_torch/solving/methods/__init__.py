"""The methods, each in a file of its own. `METHODS` has those of torchsde, by its names, for each calculus."""

from tamed_torch.solving.methods.euler import Euler
from tamed_torch.solving.methods.euler_heun import EulerHeun
from tamed_torch.solving.methods.heun import Heun
from tamed_torch.solving.methods.midpoint import Midpoint
from tamed_torch.solving.methods.milstein import Milstein
from tamed_torch.solving.methods.reversible_heun import ReversibleHeun
from tamed_torch.solving.methods.srk import StochasticRungeKutta

METHODS = {
    "ito": {"euler": Euler(), "milstein": Milstein("ito"), "srk": StochasticRungeKutta()},
    "stratonovich": {
        "midpoint": Midpoint(),
        "heun": Heun(),
        "euler_heun": EulerHeun(),
        "milstein": Milstein("stratonovich"),
        "reversible_heun": ReversibleHeun(),
    },
}
