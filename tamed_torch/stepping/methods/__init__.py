"""torchsde's methods, by its names and for each kind of SDE."""

from tamed_torch.stepping.methods.euler import EULER
from tamed_torch.stepping.methods.euler_heun import EULER_HEUN
from tamed_torch.stepping.methods.heun import HEUN
from tamed_torch.stepping.methods.midpoint import MIDPOINT
from tamed_torch.stepping.methods.milstein import milstein
from tamed_torch.stepping.methods.reversible_heun import REVERSIBLE_HEUN
from tamed_torch.stepping.methods.srk import SRK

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
