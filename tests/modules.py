"""Seeded random modules with ordinary PyTorch habits, trained for a few updates beside a loop by hand.

`python -m tests.modules MINUTES [FIRST_SEED]` compares the values, the gradients and the modules' state for that long.
"""

import collections
import contextlib
import functools
import itertools
import math
import random
import warnings
from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune

import tamed_torch as tt
from tamed_torch.engines.fused import Fused
from tests.trials import run_for_minutes

DT, PATHS, SIZE, UPDATES = 1 / 64, 6, 3, 3


class Habit(nn.Module):
    """One term of a drift or a noise. `kept` is what the user would look at, or add to the loss, after a solve."""

    def __init__(self, r):
        super().__init__()
        self.layer, self.switch = nn.Linear(SIZE, SIZE), DT * (r.randrange(3, 60) + 0.5)
        self.prepare(r)
        self.reset()

    def prepare(self, r):
        pass

    def reset(self):
        """Before each update."""

    def kept(self):
        return []

    def forward(self, t, x):
        return self.layer(x).tanh()


# Habits that may fuse


class Cached(Habit):
    def reset(self):
        self.square = None

    def forward(self, t, x):
        if self.square is None:
            self.square = self.layer.weight @ self.layer.weight.T
        return -x @ self.square

    def kept(self):
        return [] if self.square is None else [self.square]


class CachedProperty(Habit):
    def reset(self):
        vars(self).pop("rates", None)

    @functools.cached_property
    def rates(self):
        return self.layer.bias.exp()

    def forward(self, t, x):
        return -self.rates * x


class CachedStart(Habit):
    def reset(self):
        self.starts = {}

    def forward(self, t, x):
        return self.layer(self.starts.setdefault("x", x)).sin()


class Latest(Habit):
    def forward(self, t, x):
        self.hidden = self.layer(x)
        return self.hidden.sin()

    def kept(self):
        return [self.hidden]


class Hooked(Habit):
    def prepare(self, r):
        self.outputs = outputs = {}
        self.layer.register_forward_hook(lambda module, inputs, output: outputs.update(last=output))
        self.layer.register_forward_pre_hook(lambda module, inputs: inputs[0].cos())

    def kept(self):
        return list(self.outputs.values())


class Reparametrized(Habit):
    def prepare(self, r):
        pruned = functools.partial(prune.random_unstructured, name="weight", amount=0.3)
        r.choice([pruned, nn.utils.weight_norm, parametrizations.weight_norm])(self.layer)
        self.last = nn.Linear(SIZE, SIZE)
        if r.random() < 0.6:
            nn.init.zeros_(self.last.weight), nn.init.zeros_(self.last.bias)

    def forward(self, t, x):
        return self.last(super().forward(t, x))

    def kept(self):
        return [self.layer.weight]


class Gated(Habit):
    def prepare(self, r):
        self.gate = nn.Parameter(torch.zeros(()))

    def forward(self, t, x):
        return self.gate * super().forward(t, x)


class Lazy(Habit):
    def prepare(self, r):
        self.layer = nn.LazyLinear(SIZE)


class ByGradMode(Habit):
    def prepare(self, r):
        self.asks_the_state = r.random() < 0.5

    def forward(self, t, x):
        is_on = x.requires_grad if self.asks_the_state else torch.is_grad_enabled()
        return self.layer(x).sin() if is_on else self.layer(x).cos()


class Forced(Habit):
    """Its force changes after each solve, and so before that solve's backward pass."""

    def prepare(self, r):
        self.settings = {"force": 1.0}

    def forward(self, t, x):
        return self.layer.bias * x.cos() + self.settings["force"] * math.sin(t)

    def kept(self):
        self.settings["force"] += 0.25
        return []


class Switched(Habit):
    def forward(self, t, x):
        return super().forward(t, x) if t > self.switch else -x


# Habits that keep checkpoints


class Dropped(Habit):
    def forward(self, t, x):
        return nn.functional.dropout(super().forward(t, x))


# Habits that need the plain loop


class Counted(Habit):
    calls = 0

    def forward(self, t, x):
        self.calls += 1
        return super().forward(t, x) * (1 + self.calls // 50 % 2)

    def kept(self):
        return [torch.tensor(float(self.calls))]


class Costed(Habit):
    def reset(self):
        self.cost = torch.zeros(())

    def forward(self, t, x):
        value = super().forward(t, x)
        self.cost = self.cost + DT * value.square().mean()
        return value

    def kept(self):
        return [self.cost]


class Listed(Habit):
    def prepare(self, r):
        self.start = r.choice([-1, self.switch])

    def reset(self):
        self.states = [torch.zeros(PATHS, SIZE)]

    def forward(self, t, x):
        if t > self.start:
            self.states.append(x)
        return super().forward(t, x)

    def kept(self):
        return [torch.stack(self.states).mean(0)]


class Delayed(Habit):
    def reset(self):
        self.newer = self.older = torch.zeros(PATHS, SIZE)

    def forward(self, t, x):
        self.older, self.newer = self.newer, x
        return super().forward(t, x)

    def kept(self):
        return [self.older]


class Windowed(Habit):
    def prepare(self, r):
        self.window = collections.deque([torch.zeros(())] * r.choice([0, 3]), maxlen=3)

    def forward(self, t, x):
        self.window.append(x.detach().mean())
        return super().forward(t, x)

    def kept(self):
        return [torch.stack(list(self.window))]


class Early(Latest):
    def forward(self, t, x):
        return super().forward(t, x) if t < self.switch else -x


class CachedLate(Cached):
    def forward(self, t, x):
        return super().forward(t, x) if t > self.switch else -x


class Toggled(Habit):
    def reset(self):
        self.is_on = False

    def forward(self, t, x):
        if any(abs(float(t) - time) < 0.4 * DT for time in (self.switch - DT / 2, self.switch + 9.5 * DT)):
            self.is_on = not self.is_on
        return super().forward(t, x) if self.is_on else -x


class Clocked(Habit):
    def reset(self):
        self.tenth, self.force = 0, np.zeros(SIZE)

    def forward(self, t, x):
        self.tenth, self.force[0] = int(10 * t), math.floor(4 * t)
        return super().forward(t, x) + torch.tensor(self.force, dtype=x.dtype)

    def kept(self):
        return [torch.tensor([self.tenth, self.force[0]], dtype=torch.get_default_dtype())]


class Drawn(Habit):
    def prepare(self, r):
        own, rng, numbers = torch.Generator().manual_seed(0), np.random.default_rng(0), itertools.cycle(range(7))
        endless = (n % 5 for n in itertools.count())
        self.draw = r.choice(
            [
                lambda: random.choice([0, 1]),
                lambda: np.random.rand(),
                lambda: rng.normal(),
                lambda: torch.rand((), generator=own),
                lambda: next(numbers),
                lambda: next(endless),
            ]
        )

    def forward(self, t, x):
        return super().forward(t, x) * self.draw() / 4

    def kept(self):
        return [torch.tensor(float(self.draw()))]


class Normalised(Habit):
    def prepare(self, r):
        spectral = r.choice([nn.utils.spectral_norm, parametrizations.spectral_norm])
        self.layer = r.choice([lambda: nn.BatchNorm1d(SIZE), lambda: spectral(self.layer)])()


class Averaged(Habit):
    def prepare(self, r):
        self.register_buffer("mean", torch.zeros(SIZE))

    def forward(self, t, x):
        self.mean.data.lerp_(x.detach()[0], 0.1)
        return super().forward(t, x - self.mean)


class Clipped(Habit):
    def prepare(self, r):
        self.layer.register_full_backward_hook(lambda module, inputs, outputs: tuple(map(halved, inputs)))


def halved(gradient):
    return None if gradient is None else gradient / 2


HARMLESS = [Habit, Cached, CachedProperty, CachedStart, Latest, Hooked, Reparametrized, Reparametrized, Gated, Lazy]
HARMLESS += [ByGradMode, Forced, Switched]
OTHERS = [Dropped, Counted, Costed, Listed, Delayed, Early, CachedLate, Toggled, Drawn, Drawn, Normalised, Averaged]
OTHERS += [Clipped, Windowed, Clocked]


class Model(nn.Module):
    sde_type, noise_type = "ito", "diagonal"

    def __init__(self, r):
        super().__init__()
        kinds = [*r.choices(HARMLESS, k=r.randint(1, 3)), *r.choices(OTHERS, k=r.choice([0, 0, 1, 1, 2]))]
        r.shuffle(kinds)
        habits, cut = [kind(r) for kind in kinds], len(kinds) - (r.random() < 0.3)
        self.drift, self.noise = nn.ModuleList(habits[:cut]), nn.ModuleList(habits[cut:])

    def habits(self):
        return [*self.drift, *self.noise]

    def f(self, t, x):
        return sum((habit(t, x) for habit in self.drift), -x)

    def g(self, t, x):
        return 0.2 * sum((habit(t, x) for habit in self.noise), torch.ones_like(x)).cos()


@dataclass
class Job:
    interface: str
    engine: str
    rows: list  # The steps after which there is an output.
    in_loss: list
    is_autocast: bool
    caches_weights: bool
    start_has_gradient: bool
    validates: object  # The grad mode of a solve between updates.

    @classmethod
    def drawn(cls, r):
        interface, steps = r.choice(["forward", "path", "sdeint"]), r.choice([20, 70, 90])
        rows = [steps] if interface == "forward" else sorted({*r.sample([1, 2, 3, 9, steps - 1], 2), steps})
        in_loss, engine = r.sample(range(len(rows)), r.randint(1, len(rows))), r.choice(["auto"] * 3 + ["eager"])
        flags = [r.random() < share for share in (0.12, 0.2, 0.5)]
        return cls(interface, engine, rows, in_loss, *flags, r.choice([None, torch.no_grad, torch.enable_grad]))

    def by_the_library(self, model):
        sde, times = tt.TamedEulerSDE(model.f, model.g, DT, alpha=0, engine=self.engine), [0, *self.rows]
        times, options = [DT * row for row in times], {"engine": self.engine, "seed": 0}
        return {
            "forward": lambda x: sde(x, self.rows[0], seed=0)[None],
            "path": lambda x: sde.path(x, times, seed=0)[1:],
            "sdeint": lambda x: tt.sdeint(model, x, times, method="euler", dt=DT, options=options)[1:],
        }[self.interface]

    def by_hand(self, model):
        times = [DT * step for step in range(self.rows[-1] + 1)]
        increments = tt.TamedEulerSDE(torch.zeros_like, dt=DT).path(torch.zeros(PATHS, SIZE), times, seed=0).diff(dim=0)

        def solve(x):
            states = [x]
            for t, dW in zip(torch.tensor(times), increments, strict=False):
                states.append(x := x + (DT * model.f(t, x) + model.g(t, x) * dW))
            return torch.stack([states[row] for row in self.rows])

        return solve


def trained(seed, job, solver):
    """All that the user could see."""
    torch.manual_seed(seed), random.seed(seed), np.random.seed(seed)
    model, x0, seen = Model(random.Random(seed)), torch.randn(PATHS, SIZE), []
    solve, optimiser = solver(model), torch.optim.SGD(model.parameters(), 0.05)

    def loss(mode):
        for habit in model.habits():
            habit.reset()
        weights = parametrize.cached() if job.caches_weights else contextlib.nullcontext()
        with mode(), torch.autocast("cpu", enabled=job.is_autocast), weights:
            xs, kept = solve(x0), [each for habit in model.habits() for each in habit.kept()]
        seen.append([each.detach().clone() for each in (xs, *kept)])
        return xs[job.in_loss].sin().mean() + sum(each.to(xs.dtype).sin().mean() for each in kept)

    x0.requires_grad_(job.start_has_gradient)
    for _ in range(UPDATES):
        optimiser.zero_grad()
        if (value := loss(torch.enable_grad)).requires_grad:
            value.backward()
        seen.append([torch.zeros_like(x) if x.grad is None else x.grad.clone() for x in (x0, *model.parameters())])
        optimiser.step()
        if job.validates:
            loss(job.validates)
    return [*itertools.chain(*seen), *model.state_dict().values(), torch.tensor([random.random(), np.random.rand()])]


def compare(seed):
    """Raises if the library and the loop by hand differ. Returns how the library ran."""
    job, directions, run = Job.drawn(random.Random(-seed - 1)), set(), Fused.run
    kinds = [type(habit) for habit in Model(random.Random(seed)).habits()]
    # As in torchsde, sdeint's check of the shapes moves torch's generator on.
    job.interface = "path" if job.interface == "sdeint" and Dropped in kinds else job.interface
    torch.set_default_dtype(torch.float32 if job.is_autocast else torch.float64)
    try:
        counting = mock.patch.object(Fused, "run", lambda *args: directions.add(args[2].backward) or run(*args))
        with counting, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            got = trained(seed, job, job.by_the_library)
        expected = trained(seed, job, job.by_hand)
        wide = replace(job, is_autocast=False)
        exact = trained(seed, wide, wide.by_hand) if job.is_autocast else expected
    finally:
        torch.set_default_dtype(torch.float32)
    case = f"{job} {[kind.__name__ for kind in kinds]}"
    for number, (a, b, c) in enumerate(zip(got, expected, exact, strict=True)):
        # Under autocast, the loop by hand sums a weight's gradient in bfloat16, so its float32 result may serve too.
        allowed = (0.1 * b.abs().max() + 0.01) if job.is_autocast else 1e-8 * (b.abs().max() + 1e-3)
        off = min((a - b).abs().max(), (a - c).abs().max())
        assert off <= allowed, f"result {number} is off by {off:.3g} in {case}"
    notices = [str(each.message) for each in caught if each.category is tt.FallbackWarning]
    assert len(notices) <= (job.engine == "auto") and all("not pure" in each for each in notices), f"{notices} {case}"
    assert not notices or not set(kinds) <= {*HARMLESS, Dropped}, f"{notices} {case}"
    return "plain, with a warning" if notices else "fused both ways" if len(directions) == 2 else "eager"


if __name__ == "__main__":
    run_for_minutes(compare)
