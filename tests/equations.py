"""SDEs in torchsde's protocol."""

import torch
import torchsde
from torch import nn

PATHS, SIZE, DT = 5, 3, 2**-5
CHANNELS = {"diagonal": SIZE, "scalar": 1, "additive": 2, "general": 2}
TS = torch.tensor([0, 0.25, 1.0, 2.5], dtype=torch.float64)


def equation(noise_type="diagonal", form=("f", "g"), sde_type="ito"):
    sde = nn.Module()
    sde.noise_type, sde.sde_type = noise_type, sde_type
    sde.a, sde.b = (
        nn.Parameter(torch.rand(shape, dtype=torch.float64)) for shape in (SIZE, (SIZE, CHANNELS[noise_type]))
    )

    def f(t, y):
        return t.sin() - sde.a * y

    def g(t, y):
        if noise_type == "diagonal":
            return sde.b[0] * (1.5 + y.cos())
        return sde.b.expand(len(y), -1, -1) * (1 + t if noise_type == "additive" else 1.5 + y.cos()[..., None])

    def g_prod(t, y, v):
        return g(t, y) * v if noise_type == "diagonal" else (g(t, y) @ v[..., None])[..., 0]

    methods = {
        "f": f, "g": g, "g_prod": g_prod, "h": lambda t, y: -y, "mu": f, "vol": g,
        "f_and_g": lambda t, y: (f(t, y), g(t, y)), "f_and_g_prod": lambda t, y, v: (f(t, y), g_prod(t, y, v)),
    }  # fmt: skip
    for name in form:
        setattr(sde, name, methods[name])
    return sde


def simple(f, g, noise_type="diagonal", sde_type="ito", **more):
    return type(
        "Simple",
        (),
        {"noise_type": noise_type, "sde_type": sde_type}
        | {k: staticmethod(v) for k, v in {"f": f, "g": g, **more}.items()},
    )()


def with_constant_noise(f, size):
    return simple(f, lambda t, y: size * torch.ones_like(y))


def lorenz(t, y):
    a, b, c = y.unbind(1)
    return torch.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], 1)


def start():
    return torch.randn(PATHS, SIZE, dtype=torch.float64, requires_grad=True)


def interval(channels, end=2.5, paths=PATHS, **options):
    return torchsde.BrownianInterval(0.0, end, (paths, channels), torch.float64, entropy=1, **options)
