"""The compiler against eager PyTorch on the sample inputs of torch's own operator database.

Whatever lowers must give eager's values and gradients, in each dtype. Anything else must be refused with a reason.
By default each operator gets one sample in float64, and a few operators one in each other dtype. Set
OPERATOR_SAMPLES to take that many of every operator in float64, and a third as many in the others.
"""

import itertools
import os
import warnings
from typing import Any, NamedTuple

import pytest
import torch
from torch.utils import _pytree as pytree

import tamed_torch as tt
from tamed_torch.compiler.frontend import rules
from tamed_torch.engines import fused
from tamed_torch.loop import Loop, Span

SAMPLES = int(os.environ.get("OPERATOR_SAMPLES", 0))
GROUPS, LARGEST, CASES_A_KERNEL = 4, 300, 16
DTYPES = (torch.float64, torch.complex128, torch.int64, torch.uint8, torch.bool, torch.float32)


class Case(NamedTuple):
    name: str
    function: Any
    x: torch.Tensor
    expected: torch.Tensor


def operators(dtype, group):
    with warnings.catch_warnings(action="ignore"):
        from torch.testing._internal.common_methods_invocations import op_db
    step = GROUPS if SAMPLES or dtype == torch.float64 else 7 * GROUPS
    return [op for op in op_db if dtype in op.supported_dtypes("cpu") and "empty" not in op.name][group::step]


def as_reals(tensor):
    return (torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).reshape(-1).double()


def as_step(op, sample, dtype, backward):
    """A function of one path's flat float64 state, which holds all the sample's tensors of `dtype`; and that state."""
    leaves, structure = pytree.tree_flatten((sample.input, sample.args, sample.kwargs))
    varying = [torch.is_tensor(leaf) and leaf.dtype == dtype and leaf.layout == torch.strided for leaf in leaves]
    reals = [as_reals(leaf.detach()) for leaf in itertools.compress(leaves, varying)]

    def restored(part, leaf):
        part = torch.complex(part[::2], part[1::2]) if dtype.is_complex else part.to(dtype, copy=True)
        return part.view(leaf.shape)

    def function(x):
        with torch.set_grad_enabled(backward):
            x = x.detach().requires_grad_(backward)
            parts = iter(x[0, 1:].split([len(real) for real in reals]))
            filled = [restored(next(parts), leaf) if v else leaf for leaf, v in zip(leaves, varying, strict=True)]
            first, args, kwargs = pytree.tree_unflatten(filled, structure)
            results = [each for each in pytree.tree_leaves(op.op(first, *args, **kwargs)) if torch.is_tensor(each)]
            # A rewrite that gave another dtype would show here.
            kinds = torch.tensor([sum(map(ord, str(each.dtype))) for each in results], dtype=x.dtype)
            y = torch.cat([x[0, :1], kinds, *map(as_reals, results)])[None]
            return torch.autograd.grad(y, x, torch.arange(y.numel(), dtype=x.dtype).cos()[None])[0] if backward else y

    return function, torch.cat([torch.ones(1, dtype=torch.float64), *reals])[None]


def loop_of(cases):
    def step(*state):
        return *state[: len(cases)], *(case.function(x) for case, x in zip(cases, state, strict=False))

    state = (*(case.x for case in cases), *(torch.zeros_like(case.expected) for case in cases))
    return Loop(step), state, Span(range(1), 0)


def lowered_cases(op, dtype, faults):
    samples = list(op.sample_inputs("cpu", dtype))
    count = max(1, SAMPLES if dtype == torch.float64 else SAMPLES // 3)
    numbers = range(len(samples) - 1, -1, -(len(samples) // count or 1))[:count]
    for number, backward in itertools.product(numbers, (False, True)[: 1 + (dtype in DTYPES[:2])]):
        try:
            function, x = as_step(op, samples[number], dtype, backward)
            case = Case(f"{op.full_name}, sample {number}{', backward' * backward}", function, x, function(x))
        except Exception:  # Torch cannot run it in this form either.
            continue
        if backward and x.isnan().any():  # Under a dispatch mode, torch takes other formulas that spread NaN less.
            continue
        if 1 < x.numel() <= LARGEST and case.expected.numel() <= LARGEST:
            try:
                traced = fused.Traced(*loop_of([case]))
            except tt.FusionError as error:
                faults += [f"{case.name}: {error}"] * ("failed" in str(error))
            else:
                yield case, {call.name for call in traced.tape.calls}


def differing(cases, tolerance):
    loop, state, span = loop_of(cases)
    outcome = fused.Fused(fused.Traced(loop, state, span), state, span).run(state, span)
    if outcome.untaken:  # One of them has left its step to eager.
        return [name for half in (cases[::2], cases[1::2]) if len(cases) > 1 for name in differing(half, tolerance)]
    return [
        case.name
        for case, result in zip(cases, outcome.state[len(cases) :], strict=True)
        if not torch.allclose(result, case.expected, tolerance, tolerance, equal_nan=True)
    ]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("group", range(GROUPS))
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_what_lowers_equals_eager(dtype, group, monkeypatch):
    monkeypatch.setattr(fused, "check_against_eager", lambda *_: None)
    # For each operator, torch would search the stack and every loaded module for a test case of its own.
    monkeypatch.setattr("torch.testing._internal.common_utils.extract_test_fn", lambda: None)
    faults = []
    found = [each for op in operators(dtype, group) for each in lowered_cases(op, dtype, faults)]
    cases = [case for case, _ in found]
    for first in range(0, len(cases), CASES_A_KERNEL):
        faults += differing(cases[first : first + CASES_A_KERNEL], 1e-5 if dtype == torch.float32 else 1e-9)
    assert not faults, "\n".join(faults)
    reached = set().union(*(names for _, names in found)) & rules.NAMES
    assert len(reached) > (80 if dtype == torch.float64 else 5)
