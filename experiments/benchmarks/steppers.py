"""This module writes a workload in each library. Each builder returns a function that runs the whole workload."""

import math
from functools import partial

import torch
import torchsde

import tamed_torch as tt
from experiments.benchmarks.workloads import DT, SIGMA


def _torch_runner(work, weights, solve):
    def run():
        with torch.set_grad_enabled(work.backward):
            end = solve()
            return torch.autograd.grad(end.square().mean(), weights) if work.backward else end

    return run


def ours(work, weights, x0, **options):
    options = {"taming": "adaptive" if work.order == 2 else "norm"} | options
    sde = tt.TamedEulerSDE(partial(work.drift, torch, weights), SIGMA, DT, **options)
    return _torch_runner(work, weights, lambda: sde(x0, work.steps))


def torch_loop(work, weights, x0):
    axes = tuple(range(1, x0.ndim))

    def solve():
        x = x0
        for _ in range(work.steps):
            move = DT * work.drift(torch, weights, x)
            x = torch.add(x, torch.randn_like(x), alpha=SIGMA * math.sqrt(DT))
            if work.order == 2:
                x = torch.add(x, torch.add(move, work.drift(torch, weights, x + move), alpha=DT), alpha=0.5)
            else:
                x = x + move / (1 + torch.linalg.vector_norm(move, dim=axes, keepdim=True))
        return x

    return _torch_runner(work, weights, solve)


def with_torchsde(work, weights, x0, adjoint=False):
    """Build torchsde's run at its fastest: untamed, with `g_prod` and a Brownian object that knows the step."""

    class Equation(torch.nn.Module):
        sde_type, noise_type = "stratonovich" if work.order == 2 else "ito", "diagonal"

        def f(self, t, y):
            return work.drift(torch, weights, y.view_as(x0)).flatten(1)

        def g(self, t, y):
            return torch.full_like(y, SIGMA)

        def g_prod(self, t, y, dW):
            return SIGMA * dW

    method = "heun" if work.order == 2 else "euler"

    def solve():
        y0, end = x0.flatten(1), work.steps * DT
        bm = torchsde.BrownianInterval(0.0, end, y0.shape, y0.dtype, y0.device, dt=DT)
        solver = (
            partial(torchsde.sdeint_adjoint, adjoint_params=weights, adjoint_method=method)
            if adjoint
            else torchsde.sdeint
        )
        return solver(Equation(), y0, y0.new_tensor([0, end]), bm, method=method, dt=DT)[-1]

    return _torch_runner(work, weights, solve)


with_torchsde_adjoint = partial(with_torchsde, adjoint=True)


def _jax_runner(work, weights, x0, solve):
    import jax

    jax.config.update("jax_enable_x64", x0.dtype == torch.float64)
    arguments = jax.tree.map(lambda tensor: jax.numpy.asarray(tensor.detach().cpu().numpy()), (weights, x0))
    compiled = jax.jit(jax.grad(lambda *inputs: (solve(*inputs) ** 2).mean()) if work.backward else solve)
    key = jax.random.key(work.seed)
    return lambda: jax.block_until_ready(compiled(*arguments, key))


def jax_scan(work, weights, x0, at_once=False):
    """Build a JAX scan. With `at_once` it draws all the noise before the loop, which is faster for small states."""
    import jax
    import jax.numpy as jnp

    def solve(weights, x, key):
        def step(x, noise):
            move = DT * work.drift(jnp, weights, x)
            x = x + SIGMA * math.sqrt(DT) * (noise if at_once else jax.random.normal(noise, x.shape, x.dtype))
            if work.order == 2:
                return x + 0.5 * (move + DT * work.drift(jnp, weights, x + move)), None
            return x + move / (1 + jnp.sqrt((move * move).sum(tuple(range(1, x.ndim)), keepdims=True))), None

        noise = (
            jax.random.normal(key, (work.steps, *x.shape), x.dtype) if at_once else jax.random.split(key, work.steps)
        )
        return jax.lax.scan(step, x, noise)[0]

    return _jax_runner(work, weights, x0, solve)


def with_diffrax(work, weights, x0):
    """Build Diffrax's run, on `UnsafeBrownianPath` unless there is a backward pass, which that path forbids."""
    import diffrax
    import jax
    import jax.numpy as jnp
    import lineax

    def solve(weights, x, key):
        y0, end = x.ravel(), work.steps * DT
        like = jax.ShapeDtypeStruct(y0.shape, y0.dtype)
        path = (
            diffrax.VirtualBrownianTree(0, end, DT / 2, like, key)
            if work.backward
            else diffrax.UnsafeBrownianPath(like, key)
        )
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, weights: work.drift(jnp, weights, y.reshape(x.shape)).ravel()),
            diffrax.ControlTerm(lambda t, y, _: lineax.DiagonalLinearOperator(jnp.full_like(y, SIGMA)), path),
        )
        adjoint = diffrax.RecursiveCheckpointAdjoint(work.steps + 1) if work.backward else diffrax.ForwardMode()
        method = diffrax.Heun() if work.order == 2 else diffrax.Euler()
        return diffrax.diffeqsolve(terms, method, 0, end, DT, y0, weights, adjoint=adjoint, max_steps=work.steps + 1).ys

    return _jax_runner(work, weights, x0, solve)


def with_numba(work, weights, x0):
    """Build Numba's loop, or return None for a network, which is not what Numba is for."""
    from experiments.benchmarks import numba_loops

    return numba_loops.runner(work, x0)


STEPPERS = {
    "tamed_torch": ours,
    "torch loop": torch_loop,
    "torchsde": with_torchsde,
    "JAX scan": jax_scan,
    "JAX scan, noise first": partial(jax_scan, at_once=True),
    "Diffrax": with_diffrax,
    "Numba": with_numba,
}
