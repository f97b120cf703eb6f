"""Seeded random drifts that mix views, writes in place, dtypes, indexing and the time.

`python -m tests.programs MINUTES [FIRST_SEED]` compares the engines on them for that long.
"""

import math
import random
from unittest import mock

import numpy as np
import torch
from torch.nn import functional as F

import tamed_torch as tt
from tamed_torch.engines import costs, fused
from tests.trials import run_for_minutes

DT, STEPS, OFFSET = 0.1, 7, 0.0137  # The offset keeps jumps away from the values that integers and steps give.
INTEGERS = (torch.int64, torch.int32, torch.int8, torch.uint8)


def axis(r, a):
    """Now and then the paths' own, which the compiler must refuse or get right."""
    return 0 if a.ndim == 1 or r.random() < 0.02 else r.choice([r.randrange(1, a.ndim), -1])


def span(r, size):
    start = r.randrange(size)
    return slice(start, r.randint(start, size) + (r.random() < 0.9), r.choice([1, 1, 2]))


def part(r, a):
    choices = (r.choice([slice(None), span(r, size), r.randrange(-size, size)]) for size in a.shape[1:])
    return a[:, *choices]


def fitted(b, like):
    """Entries of b, in the shape of `like`."""
    flat = b.reshape(len(b), -1)
    return flat[:, torch.arange(like[0].numel()) % flat.shape[1]].reshape(like.shape)


def positions(r, a, dim):
    return ((a.double().tanh() + 1 + OFFSET) * 3).long() % a.shape[dim]


def constant(r, *shape):
    return torch.tensor(np.random.default_rng(r.randrange(1 << 30)).normal(size=shape))


def view(r, t, w, a, b):
    dim = axis(r, a)
    return r.choice([
        lambda: part(r, a), lambda: a.transpose(dim, -1), lambda: a.unsqueeze(-1), lambda: a.flatten(1),
        lambda: a.reshape(len(a), r.choice([2, 3]), -1), lambda: a.unfold(dim, 2, 1).sum(-1),
        lambda: a.diagonal(0, 1, 2),
        lambda: r.choice(a.chunk(2, dim)), lambda: r.choice(a.unbind(dim)), lambda: a.detach(),
        lambda: a.transpose(0, 1).reshape(-1, *a.shape[2:]).sin().view(a.transpose(0, 1).shape).transpose(0, 1),
    ])()  # fmt: skip


def move(r, t, w, a, b):
    dim = axis(r, a)
    return r.choice([
        lambda: a.flip(dim), lambda: a.roll(r.randint(-3, 3), dim), lambda: torch.cat([a, fitted(b, a)], dim),
        lambda: torch.stack([a, fitted(b, a)], -1), lambda: F.pad(a, (r.randint(-1, 2), 1), value=1),
        lambda: a.index_select(dim, torch.tensor([0, a.shape[dim] - 1, 0])), lambda: a.tril(), lambda: a.clone(),
        lambda: torch.cat([a, fitted(b, a)]).cos().chunk(2)[1], lambda: torch.zeros_like(a),
        lambda: a.repeat_interleave(2, dim),
    ])()  # fmt: skip


def arithmetic(r, t, w, a, b):
    b = r.choice([fitted(b, a), fitted(b, a), r.randint(-3, 3), 0.75, constant(r, *a.shape), w[0], t])
    return r.choice([
        lambda: a + b, lambda: a * b, lambda: b - a, lambda: a > b + OFFSET, lambda: torch.where(a > OFFSET, a, b),
        lambda: a.double().sin(), lambda: a.abs(), lambda: (a + OFFSET) % 3 if a.is_floating_point() else a % 3,
        lambda: a.clamp(min=0), lambda: a.double() @ constant(r, a.shape[-1], 3) * w[1:],
    ])()  # fmt: skip


def cast(r, t, w, a, b):
    dtype = r.choice([*INTEGERS, torch.bool, torch.float32, torch.float64])
    if dtype == torch.bool or not a.is_floating_point():
        return a > OFFSET if dtype == torch.bool else (a * r.choice([1, 77])).to(dtype)
    return ((a.double().tanh() + 1 + OFFSET) * 50).floor().to(dtype)


def reduction(r, t, w, a, b):
    dim = axis(r, a)
    return r.choice([
        lambda: a.sum(dim, keepdim=True), lambda: a.max(dim, keepdim=True)[r.randrange(2)], lambda: a.cumsum(dim),
        lambda: a.double().softmax(dim),
        lambda: a.sort(dim=dim, descending=r.random() < 0.5, stable=True)[r.randrange(2)],
        lambda: a.double().tanh().cumprod(dim), lambda: (a > OFFSET).any(dim, keepdim=True),
    ])()  # fmt: skip


def lookup(r, t, w, a, b):
    dim = axis(r, a)
    places = positions(r, fitted(b, a), dim)
    return r.choice([
        lambda: a.gather(dim, places), lambda: w[places % 4 - 2], lambda: a.scatter_add(dim, places, a),
        lambda: a[torch.arange(len(a)), positions(r, fitted(b, a), 1).flatten(1)[:, 0]],
        lambda: torch.bucketize(a.double(), constant(r, 5).sort().values),
    ])()  # fmt: skip


def timed(r, t, w, a, b):
    late, row = t > r.uniform(0, DT * STEPS), (t * 5 + OFFSET).long()
    return r.choice([
        lambda: a * 2 if late else a + 1, lambda: a * math.cos(t), lambda: a + torch.tensor([float(t)], dtype=t.dtype),
        lambda: a * w[row], lambda: a + constant(r, 4, *a.shape)[row], lambda: a + w[int(row)], lambda: a * late,
        lambda: torch.full_like(a, t, dtype=t.dtype), lambda: (constant(r, *a.shape) * t).cumsum(-1),
        lambda: a[..., row % a.shape[-1]].clone(),
    ])()  # fmt: skip


def write(r, t, w, a, b):
    target = part(r, a) if r.random() < 0.7 else a
    source = r.choice([fitted(b, target), fitted(b, target), t, 2])
    mask = fitted(b, target) > OFFSET
    r.choice([
        lambda: target.copy_(source), lambda: target.add_(source), lambda: target.mul_(-2), lambda: target.zero_(),
        lambda: target.__setitem__(..., source), lambda: target.masked_fill_(mask, 1), lambda: target.clamp_(max=1),
        lambda: target.__setitem__(mask, target[mask] * 3), lambda: target.__setitem__(mask, 0),
    ])()  # fmt: skip
    return a


KINDS = (view, view, move, arithmetic, arithmetic, cast, reduction, lookup, timed, write, write, write)


def run(lines, t, x, w):
    pool = [x * 1]
    for kind, seed, first, second in lines:
        pool.append(kind(random.Random(seed), t, w, pool[first], pool[second]))
    return pool


def drift_of(lines, w):
    def drift(t, x):
        terms = [each.reshape(len(x), -1).double().sin() for each in run(lines, t, x, w)]
        joined = torch.cat(terms, 1)
        return (joined @ constant(random.Random(0), joined.shape[1], x[0].numel())).view_as(x) / 10

    return drift


def generated(r, x, w, backward):
    """Lines are added at random, and kept if eager PyTorch can run them."""
    lines = []
    for _ in range(r.randint(8, 30)):
        trial = [*lines, (r.choice(KINDS), r.randrange(1 << 30), r.randint(0, len(lines)), r.randint(0, len(lines)))]
        try:
            for t in torch.tensor([0, DT * (STEPS - 1)], dtype=x.dtype):
                with torch.set_grad_enabled(backward):
                    last = run(trial, t, x, w)[-1]
                    if last.shape[:1] != x.shape[:1] or not 0 < last[0].numel() <= 40:
                        raise ValueError
                    if backward:
                        drift_of(trial, w)(t, x).sum().backward()
        except (RuntimeError, IndexError, ValueError, TypeError):
            continue
        lines = trial
    return lines


def compare(seed):
    """Raises if the engines differ. Returns the reason for a refusal, if any. Odd seeds put lanes within a path."""
    r = random.Random(seed)
    backward, shape = r.random() < 0.5, (r.choice([1, 3, 4, 6, 11]), *r.choice([(4,), (6,), (2, 3), (3, 4), (3, 3)]))
    x, w = constant(r, *shape).requires_grad_(backward), constant(r, 4).requires_grad_(backward)
    drift, results = drift_of(generated(r, x, w, backward), w), []
    for engine in ("eager", "fused"):
        sde = tt.TamedEulerSDE(drift, 0.1, DT, alpha=0, engine=engine, check=False)
        try:
            with (
                mock.patch.object(fused, "check_against_eager", lambda *_: None),
                mock.patch.object(costs, "recommendation", lambda *_: costs.Recommendation(seed % 2 == 1, None)),
            ):
                y = sde(x, STEPS, seed=0)
                results.append((y, *(torch.autograd.grad(y.sum(), (x, w), materialize_grads=True) if backward else ())))
        except tt.FusionError as error:
            assert "failed" not in str(error), f"seed {seed}: {error}"
            return str(error)
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-6, equal_nan=True, msg=lambda text: f"seed {seed}: {text}")
    return None


if __name__ == "__main__":
    run_for_minutes(compare)
