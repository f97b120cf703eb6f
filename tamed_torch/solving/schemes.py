"""The schemes of `TamedEulerSDE`, by their names."""

from tamed_torch.solving.methods.tamed import LeimkuhlerMatthews, TamedEuler

SCHEMES = {"euler": TamedEuler, "leimkuhler-matthews": LeimkuhlerMatthews}
