"""The `sample` function."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.engines.choice import ENGINES
from tamed_torch.engines.normals import normals_like
from tamed_torch.sampling.draws import Draws
from tamed_torch.sampling.run import Run, refuse_too_many
from tamed_torch.sampling.targets import Target
from tamed_torch.support import checks
from tamed_torch.support.files import PathLike
from tamed_torch.support.ranks import Ranks

METHODS = ("auto", "thmc", "tmala", "tula")
_DEFAULT_CHAINS = 128
_START_STREAM = 1


def sample(
    energy: Any,
    dim: Any = None,
    *,
    init: Tensor | Mapping[str, Tensor] | None = None,
    chains: int | None = None,
    draws: int = 1000,
    method: str = "auto",
    dt: float | None = None,
    batched: bool = True,
    seed: int | None = None,
    warmup: int | None = None,
    thin: int = 1,
    resume: Draws | PathLike | None = None,
    checkpoint: PathLike | None = None,
    engine: str = "auto",
    dtype: torch.dtype | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
    distributed: bool = True,
) -> Draws:
    """Draw from the density proportional to exp(−energy), or warn that the draws cannot be trusted.

    Args:
        energy: A function or module from `(chains, *shape)` to `(chains,)`, or a `torch.distributions` object.
        dim: The size or shape of a point. Or a dict from each parameter's name to a shape, a constraint from
            `torch.distributions.constraints`, or `(shape, constraint)`; the energy then takes a dict.
        init: The starts, `(chains, *shape)`, or a dict of them. By default, standard normals.
        chains: By default `len(init)`, or 128.
        draws: The draws to keep from each chain.
        method: "thmc" (tamed Hamiltonian trajectories, which is what "auto" runs) and "tmala" are exact.
            "tula" is the paper's scheme, with its bias.
        dt: Used as given, with no preconditioner: Δt for "tula" and "tmala", the leapfrog step for "thmc".
        batched: False for an energy of one point.
        warmup: Iterations before the first draw. By default 300, and more for few chains.
        thin: Iterations between kept draws.
        resume: Earlier draws, or their file. The result is those and `draws` more, with their settings.
        checkpoint: A file that is written every few seconds and on Ctrl-C. If it exists, the run goes on
            from it until there are `draws` in all.
        dtype: With `device`, by default that of `init`, or else of the energy's own tensors.
        progress: By default, a bar appears after two seconds.
        distributed: Under `torchrun`, split the chains over the ranks, which must all make this call.
    """
    method = "thmc" if checks.choice("method", method, METHODS) == "auto" else method
    checks.choice("engine", engine, ENGINES)
    draws, thin = checks.integer("draws", draws, 1), checks.integer("thin", thin, 1)
    dt = None if dt is None else checks.positive("dt", dt)
    warmup = None if warmup is None else checks.integer("warmup", warmup)
    chains = None if chains is None else checks.integer("chains", chains, 1, noise.MAX_PATHS)
    device = None if device is None else checks.device(device)
    ranks = Ranks(distributed)
    show = progress if ranks.rank == 0 else False
    save = None if checkpoint is None or ranks.rank else lambda result: result.save(checkpoint)

    earlier = resume if resume is None or isinstance(resume, Draws) else Draws.load(resume)
    total = draws + (earlier.values.shape[1] if earlier else 0)
    if earlier is None and checkpoint is not None and ranks.first(Path(checkpoint).exists()):
        earlier = Draws.load(checkpoint)
        asked = {"method": method, "dt": dt, "thin": thin, "warmup": warmup, "seed": seed, "chains": chains}
        _refuse_other_settings(earlier, checkpoint, asked, total)
    if earlier and not earlier._settings:
        raise ValueError("these draws cannot be resumed, as thinning dropped the last one; resume the original")
    if dim is None:
        dim = _dim_of(init) if earlier is None else _dim_of_draws(earlier)
    target = Target(energy, dim, batched)

    with torch.inference_mode(False), torch.no_grad():
        if earlier:
            device = device or target.infer_like(len(earlier.values), earlier.values.dtype, None).device
            return Run.restore(target, earlier, device, ranks).collect(total, show, save)
        seed = ranks.first(checks.seed(seed))
        x = _starts(target, init, chains, total, seed, dtype, device)
        return Run.start(target, x, method, dt, thin, warmup, seed, engine, ranks, show).collect(total, show, save)


def _dim_of(init: Any) -> Any:
    if isinstance(init, Mapping):
        return {name: _dim_of(value) for name, value in init.items()}
    return None if init is None else tuple(checks.state("init", init).shape[1:])


def _dim_of_draws(draws: Draws) -> Any:
    return draws._shapes if list(draws._shapes) != ["x"] else draws._shapes["x"]


def _starts(
    target: Target,
    init: Any,
    chains: int | None,
    draws: int,
    seed: int,
    dtype: torch.dtype | None,
    device: Any,
) -> Tensor:
    if init is None:
        chains = chains or _DEFAULT_CHAINS
        refuse_too_many(chains, draws, target.size, torch.empty(0, dtype=dtype, device=device))
        x = normals_like(target.infer_like(chains, dtype, device), seed, stream=_START_STREAM)
    else:
        x = target.unconstrained(init).to(device, dtype)
        if chains is not None and len(x) not in (1, chains):
            raise ValueError(f"init holds {len(x)} starts, but chains={chains}; give one start, or one for each chain")
        x = x.expand(chains or len(x), -1)
    if x.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"sampling needs float32 or float64, but got {x.dtype}")
    refuse_too_many(len(x), draws, target.size, x)
    return x.contiguous()


def _refuse_other_settings(earlier: Draws, path: PathLike, asked: dict[str, Any], total: int) -> None:
    saved = earlier._settings | {"seed": earlier.info["seed"], "chains": len(earlier.values)}
    for name, value in asked.items():
        if value != saved.get(name) and (value is not None or name == "dt"):
            raise ValueError(f"{path} holds a run with {name}={saved.get(name)!r}, not {value!r}; name another file")
    if earlier.values.shape[1] > total:
        raise ValueError(f"{path} already holds {earlier.values.shape[1]} draws, more than draws={total}")
