"""Drifts as people in several fields write them. Each entry makes (f(t, y), the shape of one path's state)."""

import math

import numpy as np
import torch
from torch import distributions as D
from torch import nn
from torch.nn import functional as F

PATHS = 12
DRIFTS = {}


def drift(*shape):
    def register(make):
        DRIFTS[make.__name__] = make, shape
        return make

    return register


def weight(*shape, scale=0.5):
    return nn.Parameter(scale * torch.randn(shape))


def force(energy):
    def f(t, y):
        with torch.enable_grad():
            y = y if y.requires_grad else y.detach().requires_grad_()
            return -torch.autograd.grad(energy(y).sum(), y, create_graph=True)[0]

    return f


# Physics


@drift(2)
def driven_duffing():
    def f(t, y):
        x, v = y[:, 0], y[:, 1]
        return torch.stack([v, -0.3 * v + x - x**3 + 0.5 * math.cos(1.2 * t)], dim=1)

    return f


@drift(5, 2)
def soft_particles():
    def f(t, y):
        pushes = torch.exp(-(torch.cdist(y, y) ** 2))
        return pushes.sum(2, keepdim=True) * y - pushes @ y - y

    return f


@drift(4, 3)
def gravity_with_a_softened_core():
    def f(t, y):
        gaps = y[:, None] - y[:, :, None]
        cubes = (gaps.square().sum(-1) + 0.1) ** 1.5
        return (gaps / cubes[..., None]).masked_fill(torch.eye(4, dtype=torch.bool)[..., None], 0).sum(2)

    return f


@drift(3)
def spin_in_a_field():
    field = weight(3)

    def f(t, m):
        torque = torch.cross(m, field.expand_as(m), dim=1)
        return -torque - 0.1 * torch.linalg.cross(m, torque)

    return f


@drift(1, 6, 6)
def allen_cahn():
    stencil = torch.tensor([[0.0, 1, 0], [1, -4, 1], [0, 1, 0]])[None, None]
    return lambda t, u: F.conv2d(F.pad(u, (1, 1, 1, 1), mode="replicate"), stencil) + u - u**3


@drift(24)
def spectral_burgers():
    k = torch.fft.rfftfreq(24, 1 / 24)
    return lambda t, u: torch.fft.irfft(-0.5j * k * torch.fft.rfft(u * u) - 0.05 * k**2 * torch.fft.rfft(u), n=24)


@drift(2)
def stuart_landau():
    frequency = weight()

    def f(t, y):
        z = torch.view_as_complex(y.contiguous())
        return torch.view_as_real((1 + 1j * frequency) * z - (1 + 0.5j) * z.abs() ** 2 * z)

    return f


@drift(7)
def kuramoto():
    natural = weight(7)

    def f(t, theta):
        order = torch.exp(1j * theta).mean(1, keepdim=True)
        return natural + 2 * order.abs() * torch.sin(order.angle() - theta)

    return f


@drift(9)
def heat_with_fixed_ends():
    def f(t, u):
        out = torch.zeros_like(u)
        out[:, 1:-1] = u[:, 2:] - 2 * u[:, 1:-1] + u[:, :-2]
        out[:, 1:-1] *= 1 + u[:, 1:-1] ** 2 / 10
        out[:, 0] = torch.sin(t) - u[:, 0]
        return out

    return f


@drift(4)
def double_pendulum():
    def f(t, y):
        a, b, u, v = y.T
        c, s, one = torch.cos(a - b), torch.sin(a - b), torch.ones_like(a)
        mass = torch.stack([torch.stack([2 * one, c], -1), torch.stack([c, one], -1)], -2)
        push = torch.stack([-s * v**2 - 2 * a.sin(), s * u**2 - b.sin()], -1)
        return torch.cat([y[:, 2:], torch.linalg.solve(mass, push)], 1)

    return f


@drift(10)
def diffusion_on_a_graph():
    links = (torch.rand(10, 10) < 0.3).to(torch.get_default_dtype())
    laplacian = (links - torch.diag(links.sum(1))).to_sparse()
    return lambda t, y: torch.sparse.mm(laplacian, y.T).T - y**3


# Chemistry and biology


@drift(3)
def mass_action():
    orders, changes, rates = torch.tensor([[1.0, 0, 0], [1, 1, 0], [0, 0, 2]]), torch.randn(3, 3), weight(3)
    return lambda t, y: (rates.exp() * (y.exp()[:, None, :] ** orders).prod(-1)) @ changes / 10


@drift(1)
def tabulated_potential():
    grid, forces = torch.linspace(-6, 6, 41), weight(41)

    def f(t, y):
        i = torch.bucketize(y, grid).clamp(1, 40)
        return torch.lerp(forces[i - 1], forces[i], (y - grid[i - 1]) / (grid[i] - grid[i - 1]))

    return f


@drift(2)
def rates_by_bin():
    table = weight(16)
    return lambda t, y: table[((y + 4) * 2).long().clamp(0, 15)] - y


@drift(2)
def repeated_dosing():
    absorption, bolus = weight(), weight()

    def f(t, y):
        dose = bolus if t % 0.5 < 0.25 else 0.0
        return torch.stack([dose - absorption.exp() * y[:, 0], absorption.exp() * y[:, 0] - 0.2 * y[:, 1]], -1)

    return f


@drift(3)
def epidemic_with_a_lockdown():
    before, after = weight(), weight()

    def f(t, y):
        s, i, _ = y.sigmoid().unbind(-1)
        beta = before.exp() if t < 0.455 else after.sigmoid()
        return torch.stack([-beta * s * i, beta * s * i - 0.1 * i, 0.1 * i], -1)

    return f


@drift(4, 3)
def breathing_cluster():
    return lambda t, y: (1 - torch.vmap(torch.pdist)(y).mean(1))[:, None, None] * (y - y.mean(1, keepdim=True))


@drift(3)
def repressilator():
    return lambda t, y: 5 / (1 + F.softplus(y)[:, [2, 0, 1]] ** 2.5) - y


@drift(2)
def measured_temperature():
    days, degrees = np.linspace(0, 2, 9), np.random.default_rng(0).normal(size=9)
    return lambda t, y: -y * math.exp(np.interp(float(t), days, degrees))


# Neuroscience


@drift(2)
def gating_with_a_removable_pole():
    def f(t, y):
        v, n = y[:, 0], y[:, 1]
        alpha, far = torch.ones_like(v), v.abs() > 1e-3
        alpha[far] = v[far] / (1 - torch.exp(-v[far]))
        return torch.stack([1 - n**4 * v, alpha * (1 - n) - 0.1 * n], 1)

    return f


@drift(5)
def rectified_rates():
    gain = weight()

    def f(t, y):
        rate = torch.zeros_like(y)
        rate[y > 0] = gain * y[y > 0].sqrt()
        rate[y < -1] = 0.1
        return rate.roll(1, 1) - y

    return f


@drift(6)
def winners_take_all():
    def f(t, y):
        top = y.topk(2, dim=1)
        return torch.zeros_like(y).scatter(1, top.indices, top.values.tanh()) - y

    return f


@drift(4)
def race_to_a_decision():
    def f(t, y):
        leader = y.argmax(1)
        return 0.3 * F.one_hot(leader, 4) - 0.1 * y[torch.arange(len(y)), leader][:, None] - y

    return f


@drift(16)
def neural_field():
    kernel = weight(1, 1, 5)
    return lambda t, u: F.conv1d(F.pad(u.sigmoid()[:, None], (2, 2), "circular"), kernel)[:, 0] - u


@drift(3)
def recorded_stimulus():
    stimulus, loading = weight(400, 2), weight(2, 3)
    return lambda t, y: (stimulus[int(t / 0.01)] @ loading).tanh() - y


@drift(6)
def synapses_as_edges():
    source, target, strength = torch.randint(6, (14,)), torch.randint(6, (14,)), weight(14)
    return lambda t, y: torch.zeros_like(y).index_add_(1, target, strength * y[:, source].tanh()) - y


# Finance


@drift(5)
def atlas_ranks():
    growth = weight(5)
    return lambda t, y: growth[y.argsort(1, descending=True).argsort(1)]


@drift(1)
def hull_white_curve():
    knots, levels = torch.tensor([0.1, 0.35, 0.8], dtype=torch.float64), weight(4)
    return lambda t, r: levels[torch.searchsorted(knots, t)] - 0.5 * r


@drift(5)
def forward_rates():
    volatility = weight(5)

    def f(t, y):
        growth = 1 + 0.25 * y.exp()
        return volatility * torch.cumsum(volatility * (1 - 1 / growth), 1) - torch.cumprod(1 / growth, 1)

    return f


@drift(5)
def towards_the_median():
    def f(t, y):
        ordered, _ = torch.sort(y, dim=1)
        return y.median(1, keepdim=True).values - y + 0.1 * (ordered[:, -1:] - y.cummax(1).values)

    return f


@drift(1)
def hedging_pressure():
    return lambda t, y: D.Normal(0.0, 1.0).cdf(y / torch.sqrt(2 - t)) - y


@drift(3)
def garch_posterior():
    returns = torch.randn(150)

    def energy(y):
        omega, alpha, beta = (0.4 * y.sigmoid()).unbind(1)
        variance, total = torch.ones_like(omega), 0
        for r in returns:
            total = total + variance.log() + r**2 / variance
            variance = omega + alpha * r**2 + beta * variance
        return total / 300

    return force(energy)


# Statistics


@drift(2)
def gaussian_mixture():
    mixture = D.MixtureSameFamily(
        D.Categorical(torch.tensor([0.3, 0.7])), D.MultivariateNormal(torch.randn(2, 2), torch.eye(2) + 0.3)
    )
    return force(lambda y: -mixture.log_prob(y))


@drift(5)
def hierarchical_counts():
    group, counts = torch.randint(3, (20,)), torch.poisson(torch.full((20,), 2.0))

    def energy(y):
        mean, scale, effects = y[:, :1], y[:, 1:2].exp() + 1, y[:, 2:]
        prior = D.Normal(mean, scale).log_prob(effects).sum(1) + D.HalfCauchy(1.0).log_prob(scale[:, 0])
        return -prior - D.Poisson(effects[:, group].tanh().exp()).log_prob(counts).mean(1)

    return force(energy)


@drift(2)
def gaussian_process():
    x, data = torch.linspace(0, 1, 5), torch.randn(5)

    def energy(y):
        length, noise = y.sigmoid().T[:, :, None, None] + 0.5
        covariance = torch.exp(-((x[:, None] - x) ** 2) / length) + noise * torch.eye(5)
        return -D.MultivariateNormal(torch.zeros(5), covariance).log_prob(data)

    return force(energy)


@drift(3, 3)
def matrix_barrier():
    def f(t, y):
        gram = y @ y.mT + torch.eye(3)
        return torch.linalg.inv(gram) @ y - 0.1 * torch.logdet(gram)[:, None, None] * y

    return f


@drift(2, 2)
def hidden_markov():
    symbols = torch.randint(2, (40,)).tolist()

    def energy(y):
        moves, belief = y.log_softmax(-1), torch.zeros(len(y), 2)
        for symbol in symbols:
            belief = torch.logsumexp(belief[:, :, None] + moves, 1) + torch.tensor([-0.2, -1.6]).roll(symbol)
        return -belief.logsumexp(1) / 40

    return force(energy)


@drift(3)
def robust_regression():
    x, data = torch.randn(15, 2), torch.randn(15)
    return force(lambda y: -D.StudentT(4.0, y[:, :2] @ x.T, F.softplus(y[:, 2:]) + 0.5).log_prob(data).mean(1))


# Deep learning


@drift(3)
def latent_with_context():
    ts, context = torch.linspace(0, 1, 7), weight(7, PATHS, 5)
    net = nn.Sequential(nn.Linear(8, 16), nn.Softplus(), nn.Linear(16, 3))

    def f(t, y):
        i = min(torch.searchsorted(ts, t, right=True), len(ts) - 1)
        return net(torch.cat((y, context[i]), dim=1))

    return f


@drift(3)
def conditioned_on_time_and_class():
    labels, embedding, film = torch.randint(4, (PATHS,)), nn.Embedding(4, 6), nn.Linear(10, 6)

    def f(t, y):
        angles = torch.full((len(y), 1), t) * torch.tensor([1.0, 4.0])
        scale, shift = F.silu(film(torch.cat([angles.sin(), angles.cos(), embedding(labels)], 1))).chunk(2, 1)
        return scale * y.tanh() + shift

    return f


@drift(2, 4, 4)
def small_unet():
    down = nn.Sequential(nn.Conv2d(2, 4, 3, padding=1), nn.GroupNorm(2, 4), nn.SiLU(), nn.MaxPool2d(2))
    up = nn.ConvTranspose2d(4, 2, 2, stride=2)
    return lambda t, y: up(down(y)) - F.interpolate(F.avg_pool2d(y, 2), scale_factor=2)


@drift(3, 4)
def transformer_block():
    layer = nn.TransformerEncoderLayer(4, 2, 8, dropout=0.0, batch_first=True)
    return lambda t, y: layer(y) - y


@drift(4)
def gru_ode():
    cell, norm = nn.GRUCell(1, 4), nn.RMSNorm(4)
    return lambda t, h: cell(t.expand(len(h), 1), norm(h)) - h


@drift(3)
def controlled_by_a_spline():
    times, slopes, net = torch.linspace(0, 1, 6), weight(PATHS, 5, 2), nn.Linear(3, 6)

    def f(t, y):
        piece = (torch.bucketize(t.detach(), times) - 1).clamp(0, 4)
        control = slopes[..., piece, :] * (1 + t - times[piece])
        return (net(y).tanh().view(-1, 3, 2) @ control.unsqueeze(-1)).squeeze(-1)

    return f


@drift(2, 8)
def fourier_layer():
    modes = nn.Parameter(torch.randn(2, 2, 3, 2) / 4)

    def f(t, y):
        spectrum = torch.fft.rfft(y)
        out = torch.zeros_like(spectrum)
        out[:, :, :3] = torch.einsum("bix,iox->box", spectrum[:, :, :3], torch.view_as_complex(modes))
        return F.gelu(torch.fft.irfft(out, n=8)) - y

    return f
