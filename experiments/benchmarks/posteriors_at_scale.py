"""These benchmarks measure the memory of a large run under `keep`, and the cost of a step of `TamedSGLD`."""

import torch

import tamed_torch as tt
from experiments.benchmarks.timing import in_new_process, ratio

_IMAGE = """
import torch, tamed_torch as tt
from experiments.benchmarks.timing import peak
def energy(u):
    return ((u - u.roll(1, 1)) ** 2 + (u - u.roll(1, 2)) ** 2 + u**2).sum((1, 2)) / 2
tt.sample(energy, (4, 4), chains=4, draws=10, device={device!r})
before = peak({device!r})
options = dict(method={method!r}, keep=lambda u: u[:, 0, :3], device={device!r})
draws = tt.sample(energy, (256, 256), chains=4, draws=2000, **options)
assert abs(draws.sd.square().mean() / 0.25405 - 1) < 0.02  # The mean of 1/λ over the field's modes.
print(peak({device!r}) - before)
"""


def memory_under_keep(options):
    for method in ("auto", "mclmc"):
        added = in_new_process(_IMAGE.format(device=options.device, method=method))
        yield f"2,000 draws of 4 × 256², method={method!r}", f"adds {added / 1e6:.0f} MB"


def step_beside_adam(options):
    shapes = {"10 weights": [(10,)], "a small network": [(64, 10), (64,), (64, 64), (64,), (1, 64), (1,)]}
    for name, sizes in (shapes | {"10⁷ weights": [(1000, 1000), (1000,)] * 10}).items():
        steps = []
        for build in (lambda weights: tt.TamedSGLD(weights, 1e-4, 1000, momentum=0.9), torch.optim.Adam):
            weights = [torch.randn(size, device=options.device, requires_grad=True) for size in sizes]
            for each in weights:
                each.grad = torch.randn_like(each)
            steps.append(lambda optimizer=build(weights): [optimizer.step() for _ in range(6)])  # noqa: B008
        yield name, f"{ratio(*steps, 2):.2f} × Adam's time"
