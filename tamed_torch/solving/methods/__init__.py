"""torchsde's methods, by its names and for each kind of SDE."""

from tamed_torch.solving.methods.euler import EULER
from tamed_torch.solving.methods.euler_heun import EULER_HEUN
from tamed_torch.solving.methods.heun import HEUN
from tamed_torch.solving.methods.midpoint import MIDPOINT
from tamed_torch.solving.methods.milstein import milstein
from tamed_torch.solving.methods.reversible_heun import REVERSIBLE_HEUN
from tamed_torch.solving.methods.srk import SRK

METHODS = {
    "ito": {"euler": EULER, "milstein": milstein("ito"), "srk": SRK},
    "stratonovich": {
        "midpoint": MIDPOINT,
        "heun": HEUN,
        "euler_heun": EULER_HEUN,
        "milstein": milstein("stratonovich"),
        "reversible_heun": REVERSIBLE_HEUN,
    },
}
