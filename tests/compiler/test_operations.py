"""Every compiled operation and its gradient against eager PyTorch. Many share a kernel, to compile fewer."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

from tamed_torch.engines.choice import choose
from tamed_torch.loop import Loop, Span
from tests.helpers import assert_engines_agree

FUNCTIONS = (
    "abs neg exp exp2 expm1 log log2 log10 log1p sqrt rsqrt reciprocal sin cos tan asin acos atan sinh cosh tanh "
    "asinh acosh atanh erf erfc sigmoid logit sign floor ceil round trunc frac square"
)
ACTIVATIONS = (
    "relu relu6 leaky_relu elu celu selu gelu silu mish softplus logsigmoid hardtanh hardsigmoid hardswish softsign "
    "tanhshrink"
)
PAIRS = "add sub mul div maximum minimum fmax fmin atan2 logaddexp xlogy copysign pow"


def in_place(x):
    y = torch.zeros_like(x)
    y[:, 0] = x[:, 1] * 2
    y[:, 1:3] += x[:, 2:4].sin()
    y[..., -1].sub_(x[:, 0])
    return y.mul_(3)


def weights(x, *shape):
    return torch.arange(math.prod(shape), dtype=x.dtype).reshape(shape).sin()


def pair(function):
    return lambda x: function(x, x.flip(1))


GROUPS = {
    "functions": [getattr(torch, name) for name in FUNCTIONS.split()],
    "activations": [
        *(getattr(F, name) for name in ACTIVATIONS.split()),
        lambda x: F.gelu(x, approximate="tanh"),
        lambda x: F.softplus(x, 2.0, 3.0),
        lambda x: F.threshold(x, 0.2, -1.0),
        lambda x: F.prelu(x, weights(x, 6)),
    ],
    "arithmetic": [
        *(pair(getattr(torch, name)) for name in PAIRS.split()),
        *(lambda x, p=p: x**p for p in (0, 1, 2, 3, 9, -1, -2, 0.5, 1.5, 2.7)),
        lambda x: 2.5**x,
        lambda x: 1.5 - x / 3,
        lambda x: x.clamp(-0.3, 0.8) + x.clamp(min=x.flip(1)),
        lambda x: torch.where((x > 0) & ~(x >= 1) | (x == -1), x, x.flip(1)),
        lambda x: x.masked_fill(x.isnan() ^ (x < 0), 2.0) * (x != 0),
        lambda x: x.nan_to_num(1.0, 2.0, 3.0),
    ],
    "rare": [
        torch.lgamma,
        lambda x: x.exp().digamma(),
        lambda x: torch.erfinv((x / 3).tanh()) + torch.special.ndtri((3 * x - 12).sigmoid()),
        lambda x: torch.special.log_ndtr(2 * x) + torch.special.erfcx(x.exp() * 3),
        lambda x: x % 0.7 + x.fmod(0.6),
        lambda x: torch.div(x, 0.3, rounding_mode="floor"),
        pair(torch.hypot),
        lambda x: torch.addcmul(x, x, x.flip(1), value=0.3) + torch.addcdiv(x, x, x.flip(1)),
        lambda x: torch.lerp(x, x.flip(1), 0.3),
    ],
    "reductions": [
        lambda x: x.sum(1) + x.mean(-1),
        lambda x: x.view(-1, 2, 3).sum(1),
        lambda x: x.amax(1) - x.amin(1),
        lambda x: x.max(1).values + x.min(1, keepdim=True)[0][:, 0],
        lambda x: x.var(1) + x.std(1, correction=0),
        *(lambda x, p=p: x.norm(p, 1) for p in (1, 2, 3, math.inf)),
        lambda x: x.logsumexp(1),
        lambda x: x.softmax(1) + x.log_softmax(1),
        lambda x: x.cumsum(1),
        lambda x: x * (x > 0).any(1, keepdim=True) + (x > -2).all(1, keepdim=True),
        lambda x: F.normalize(x),
    ],
    "layers": [
        lambda x: F.linear(x, weights(x, 37, 6), weights(x, 37)).tanh() @ weights(x, 37, 2),
        lambda x: x @ weights(x, 6),
        lambda x: (weights(x, 5, 6) @ x.T).T,
        lambda x: x.view(-1, 2, 3) @ x.view(-1, 3, 2),
        lambda x: torch.einsum("pi,ij,pj->p", x, weights(x, 6, 6), x),
        lambda x: F.layer_norm(x, (6,), weights(x, 6), weights(x, 6)),
        lambda x: F.binary_cross_entropy_with_logits(x, weights(x, 6).abs().expand_as(x), reduction="none"),
        lambda x: F.mse_loss(x, x.flip(1), reduction="none"),
    ],
    "rewritten": [
        lambda x: torch.linalg.cross(x[:, :3], x[:, 3:]),
        lambda x: F.group_norm(x.view(-1, 2, 3), 2, weights(x, 2), weights(x, 2)),
        lambda x: F.huber_loss(x, x.flip(1), reduction="none") + F.glu(x).sum(1, keepdim=True),
        lambda x: F.interpolate(x[:, None], scale_factor=2, mode="linear"),
        lambda x: torch.cdist(x.view(-1, 3, 2), x.view(-1, 3, 2)),
        lambda x: F.bilinear(x, x.sin(), weights(x, 2, 6, 6)),
        lambda x: torch.cdist(x, weights(x, 4, 6), p=1),
        lambda x: F.conv1d(x.view(-1, 2, 3), weights(x, 4, 1, 2), weights(x, 4), padding=2, dilation=2, groups=2),
        lambda x: F.conv2d(F.pad(x.view(-1, 1, 2, 3), (1, 1, 1, 1), "circular"), weights(x, 2, 1, 3, 2), stride=(1, 2)),
    ],
    "movement": [
        lambda x: x[:, 1:5:2] * x[:, -1:],
        lambda x: x[:, [4, 0, 0]] + x.index_select(1, torch.tensor([1, 1, 5])),
        lambda x: torch.stack(x.unbind(1)[::-1], -1),
        lambda x: torch.stack([x[:, 0], x[:, 1] * 2]).T,
        lambda x: torch.cat([*x.chunk(3, 1)[::-1], torch.ones_like(x[:, :1])], 1),
        lambda x: x.view(-1, 2, 3).roll((1, -1), (1, 2)).transpose(1, 2),
        lambda x: (x[:, :, None] * x[:, None]).tril().diagonal(-1, 1, 2),
        lambda x: F.pad(x, (1, 2), value=0.5).diff(dim=1),
        lambda x: x.repeat(1, 2) + x[:, :1].expand(-1, 12),
        lambda x: x.unfold(1, 3, 2),
        in_place,
    ],
}


def applied(functions, x, engine):
    def step(x, *_):
        return x, *(function(x).reshape(len(x), -1) for function in functions)

    state = step(x)
    loop, span = Loop(step), Span(range(1), 0)
    return choose(loop, state, span, engine).run(state, span).state[1:]


def assert_alike(functions, x):
    tolerance = 400 * torch.finfo(x.dtype).eps
    results = zip(*(applied(functions, x, engine) for engine in ("fused", "eager")), strict=True)
    for number, (fused, eager) in enumerate(results):
        torch.testing.assert_close(
            fused,
            eager,
            rtol=tolerance,
            atol=tolerance,
            equal_nan=True,
            msg=lambda text, n=number: f"operation {n}: {text}",
        )


def gradient(function):
    def pulled_back(x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            y = function(x).reshape(len(x), -1)
            return torch.autograd.grad(y, x, weights(x, y.shape[1]).cos().expand_as(y))[0]

    return pulled_back


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("group", GROUPS)
def test_values(backend, group, dtype):
    assert_alike(GROUPS[group], 1.5 * torch.randn(131, 6, dtype=dtype))


@pytest.mark.parametrize("group", GROUPS)
def test_gradients(device, group):
    assert_alike([gradient(function) for function in GROUPS[group]], 1.5 * torch.randn(131, 6, dtype=torch.float64))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("group", ["functions", "activations", "arithmetic"])
def test_edges(device, group, dtype):
    edges = torch.tensor([0, 1, 0.5, 1e-30, 1e-7, 20, 80, 1e4, 1e30, math.inf, math.nan], dtype=dtype)
    pairs = torch.cartesian_prod(*[torch.cat([edges, -edges[1:-1]])] * 2)
    functions = [f for f in GROUPS[group] if f is not F.gelu]  # torch's own kernels disagree on gelu(inf).
    assert_alike(functions, pairs.repeat_interleave(3, 1))


def test_reductions_keep_nan_and_infinities(device):
    x = torch.randn(131, 6)
    x[0, 2], x[1, 0], x[2, 5], x[3] = math.nan, math.inf, -math.inf, -math.inf
    assert_alike(GROUPS["reductions"], x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_vector_functions_are_within_a_few_units_in_the_last_place(dtype):
    x = torch.logspace(-6, 1.9, 60_000, dtype=dtype).view(-1, 6) * torch.tensor([1, -1] * 3)
    functions = [
        torch.exp,
        torch.expm1,
        torch.tanh,
        F.logsigmoid,
        torch.erf,
        torch.sin,
        torch.cos,
        lambda x: x.abs().log(),
        lambda x: x.abs().log1p(),
    ]
    for function, fused in zip(functions, applied(functions, x, "fused"), strict=True):
        torch.testing.assert_close(
            fused.double(),
            function(x.double()),
            rtol=4 * torch.finfo(dtype).eps,
            atol=1e-9 * torch.finfo(dtype).eps ** 0.25 if dtype == torch.float32 else 0,
        )


def test_a_network_of_stock_layers(backend):
    layers = nn.Sequential(
        nn.Linear(3, 20), nn.LayerNorm(20), nn.GELU(), nn.BatchNorm1d(20), nn.Dropout(), nn.Linear(20, 3)
    )
    assert_engines_agree(layers.eval(), torch.randn(37, 3))


UNARY = [
    torch.sin,
    torch.tanh,
    torch.abs,
    torch.neg,
    F.softplus,
    torch.square,
    lambda x: x.roll(1, 1),
    lambda x: x.flip(1),
    lambda x: x.softmax(1),
]
UNARY += [
    lambda x: x.mean(1, keepdim=True).expand_as(x),
    lambda x: x @ weights(x, x.shape[1], x.shape[1]),
    lambda x: torch.cat([x[:, 1:], 2 * x[:, :1]], 1),
]
BINARY = [
    torch.add,
    torch.mul,
    torch.maximum,
    lambda a, b: a / (1 + b * b),
    lambda a, b: torch.where(a > 0.1, a, b),
]
EXPRESSIONS = st.recursive(
    st.just(lambda x: x),
    lambda inner: (
        st.builds(lambda f, a: lambda x: f(a(x)), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, a, b: lambda x: f(a(x), b(x)), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=8,
)


@settings(max_examples=25)
@given(
    EXPRESSIONS,
    EXPRESSIONS,
    st.sampled_from([1, 3, 19]),
    st.sampled_from([1, 3, 19]),
    st.sampled_from([0.0, math.nan, math.inf]),
)
def test_random_drifts(first, second, paths, size, first_entry):
    torch.manual_seed(0)
    x0 = torch.randn(paths, size, dtype=torch.float64)
    x0[0, 0] = first_entry
    assert_engines_agree(lambda x: first(x) - second(x.sin()), x0, steps=3)
