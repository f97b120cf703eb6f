"""The `sample` function, which checks its arguments, starts or restores a run, and collects the draws."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily

from tamed_torch.brownian import noise
from tamed_torch.engines.choice import ENGINES
from tamed_torch.sampling import limits, provenance, starts
from tamed_torch.sampling.chain_count import chains_for
from tamed_torch.sampling.draws import Draws
from tamed_torch.sampling.forecast import Forecast
from tamed_torch.sampling.kernels import KERNELS
from tamed_torch.sampling.record import Record
from tamed_torch.sampling.run import RunSettings, SamplerRun, warmed_up
from tamed_torch.sampling.selection import Keep
from tamed_torch.sampling.stopping import StoppingRule, first_check
from tamed_torch.sampling.targets import supports
from tamed_torch.sampling.targets.target import Target
from tamed_torch.support import checks, files
from tamed_torch.support import progress as bars
from tamed_torch.support.opaque import opaque
from tamed_torch.support.ranks import Ranks

DEFAULT_CHAINS, _DEFAULT_DRAWS = 128, 1000  # A judgement: enough chains to fill SIMD lanes and pool a warm-up.
_MANY_COORDINATES = 256


@opaque
def sample(
    energy: Any,
    dim: Any = None,
    *,
    init: Tensor | Mapping[str, Tensor] | None = None,
    chains: int | None = None,
    draws: int | None = None,
    ess: int | None = None,
    method: str = "auto",
    dt: float | None = None,
    batched: bool = True,
    seed: int | None = None,
    warmup: int | None = None,
    thin: int = 1,
    keep: Callable[[Any], Any] | None = None,
    resume: Draws | files.PathLike | None = None,
    checkpoint: files.PathLike | None = None,
    engine: str = "auto",
    dtype: torch.dtype | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
    distributed: bool = True,
) -> Draws:
    """Draw from the density proportional to exp(−energy) by Markov chain Monte Carlo.

    Many chains run as one batch. A warm-up tunes the preconditioner, the step and the length of a trajectory, and is
    frozen before the first draw. The call ends with a cheap check, and warns if the draws should not be trusted.

    Args:
        energy: A function or module from points `(chains, *shape)` to energies `(chains,)`, or a
            `torch.distributions` object, or the result of `from_pyro`, or None for a uniform law. Each chain's energy
            must be a fixed function of that chain's point alone.
        dim: The size or shape of a point. It may also be a dict from each parameter's name to a shape, a constraint
            from `torch.distributions.constraints`, or a pair `(shape, constraint)`. The energy then takes a dict.
            A `Polytope` may stand for the whole point, or for one entry of the dict.
            It may be left out for a distribution or a Pyro model, or if `init` or `resume` gives the shape.
        init: The starting points, `(chains, *shape)` or `(1, *shape)`, or a dict of them. By default the chains start
            at standard normals or at a distribution's own samples, drawn again where the energy is not finite.
        chains: The number of chains. The default is `len(init)`, or one that suits `ess` and the device, or else 128.
        draws: The number of draws to keep from each chain, by default 1,000. With `ess`, it is the most to keep.
        ess: If given, sampling stops as soon as every coordinate has this bulk and tail effective sample size, and an
            R-hat below 1.01.
        method: The sampler kernel. `"thmc"` is Hamiltonian Monte Carlo with tamed kicks. `"nuts"` finds the length of
            each trajectory by itself. `"mams"` is a microcanonical form of `"thmc"`, and `"billiard"` a form that
            reflects in a `Polytope`. `"tempered"` moves between several modes. `"tmala"` is the paper's move with a
            Metropolis test. Those are all exact. `"mclmc"` is microcanonical Langevin Monte Carlo, which suits very
            many dimensions, and measures its own bias. `"tula"` is the paper's scheme, with its bias. `"auto"` chooses
            an exact method.
        dt: A step to use as given, with no preconditioner. It is Δt for `"tula"` and `"tmala"`, and the leapfrog step
            for the others. `"tempered"` refuses it. By default warm-up learns the step.
        batched: Pass False if the energy takes one point rather than a batch.
        seed: The seed of all the run's noise. By default one is drawn from torch's generator.
        warmup: The number of iterations before the first draw. The default is about 300, and more with few chains or
            until the estimates settle. For `"tula"` and `"tmala"` with a `dt`, it is 1,000.
        thin: One draw in this many is kept, and the others are never stored.
        keep: A function that takes points as the energy does, and returns a tensor, or a dict of them, with a row for
            each chain. Only its results are stored as `values`. `Draws.mean`, `Draws.sd` and the check of convergence
            still cover every coordinate.
        resume: Earlier draws, or their file. The result holds those draws and `draws` more, made with their settings.
        checkpoint: A file that is written every few seconds and on Ctrl-C. If the file exists, the run goes on from it
            until there are `draws` in all.
        engine: `"fused"` compiles the step, `"eager"` runs it in PyTorch, and `"auto"` chooses between them.
        dtype: `torch.float32` or `torch.float64`. The default is the dtype of `init`, or else of the energy's tensors.
        device: Where the chains run. The default is the device of `init`, or else of the energy's tensors.
        progress: Whether to show a progress bar. By default a bar appears after two seconds.
        distributed: Under `torchrun`, whether to split the chains over the ranks, which must all make this call.

    Returns:
        The draws, with facts about the run and all that is needed to resume it.

    Raises:
        ValueError: If an argument is out of range, or the run would not fit in memory; if the energy is random, mixes
            chains, has no gradient or is not finite at the start; or if the stored run that is to be resumed is
            damaged, or had another target, `dtype` or `init`.
        TypeError: If an argument has the wrong type, or the dtype is neither float32 nor float64.
        NotImplementedError: If a distribution has a transform for which torch knows no Jacobian.
        FusionError: If `engine="fused"` cannot compile the energy.
        OSError: If `resume` cannot be read, or `checkpoint` cannot be written.

    Warns:
        ConvergenceWarning: If the draws should not be trusted. The message names the cause and a remedy.
        TamingWarning: If taming biases the draws of `"tula"`.
        NonFiniteWarning: If chains of `"tula"` are not finite.
        FallbackWarning: If `engine="auto"` must run eagerly because of a side effect or a failed compilation.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> def energy(x):  # A normal distribution with mean 3 and standard deviation 1.
        ...     return (x - 3).square().sum(1) / 2
        >>> draws = tt.sample(energy, 2, chains=64, draws=100, engine="eager", seed=0)
        >>> draws.values.shape
        torch.Size([64, 100, 2])
        >>> round(draws.values.mean().item())
        3
    """
    checks.choice("method", method, ("auto", *KERNELS))
    checks.choice("engine", engine, ENGINES)
    fewer = "keep fewer draws and space them out with thin, or pass ess"
    draws = None if draws is None else limits.count("draws", draws, 1, fewer)
    limits.refuse_above("ess", ess, "a few thousand serve most purposes")
    ess = None if ess is None else math.ceil(checks.positive("ess", ess))
    thin = limits.count("thin", thin, 1, "it counts the iterations between two kept draws")
    dt = None if dt is None else checks.positive("dt", dt)
    warmup = None if warmup is None else limits.count("warmup", warmup, 0, "leave it out for the default")
    chains = None if chains is None else checks.integer("chains", chains, 1, noise.MAX_PATHS)
    device = None if device is None else checks.device(device)
    ranks = Ranks(distributed)
    show = progress if ranks.rank == 0 else False
    if checkpoint is not None and not ranks.rank:
        files.check_writable(checkpoint)
    save = None if checkpoint is None or ranks.rank else lambda result: result.save(checkpoint)
    if keep is not None and not callable(keep):
        raise TypeError(f"keep must be a function, such as lambda x: x[:, :3], but got {checks.describe(keep)}")
    kept = None if keep is None else Keep(keep, batched)
    if method != "auto":
        KERNELS[method].check(dt)

    earlier = resume if resume is None or isinstance(resume, Draws) else Draws.load(resume)
    total = (draws or _DEFAULT_DRAWS) + (earlier.values.shape[1] if earlier else 0)
    if earlier is None and checkpoint is not None and ranks.first(Path(checkpoint).exists()):
        earlier = Draws.load(checkpoint)
        asked: dict[str, Any] = {"dt": dt, "thin": thin, "warmup": warmup, "seed": seed, "chains": chains}
        asked |= (
            {} if method == "auto" or (method, earlier.info["method"]) == ("thmc", "billiard") else {"method": method}
        )
        _refuse_other_settings(earlier, checkpoint, asked, math.inf if ess and not draws else total)
    if earlier and not earlier._settings:
        raise ValueError("these draws cannot be resumed, as thinning dropped the last one; resume the original")
    earlier = earlier and provenance.migrated(earlier)
    if dim is None and earlier:
        shapes = provenance.shapes(earlier)
        dim = shapes["x"] if list(shapes) == ["x"] else shapes
    dim = _dim_of(init) if dim is None else dim
    target = Target(energy, dim, batched, as_declared=bool(earlier and earlier._settings["origin"]["as_declared"]))

    with torch.inference_mode(False), torch.no_grad(), supports.installed:
        if earlier:
            provenance.refuse_another_start(earlier, target, init, dtype)
            device = device or target.infer_like(len(earlier.values), earlier.values.dtype, None).device
            run = SamplerRun.restore(target, earlier, kept, device, ranks)
        else:
            seed, settings = ranks.first(checks.seed(seed)), RunSettings(_method(method, target, dt), dt, thin, warmup)
            is_default = not ess and chains in (None, DEFAULT_CHAINS) and total == _DEFAULT_DRAWS and not ranks.rank
            x = _starts(target, init, chains, 1 if kept else draws if ess else total, ess, seed, dtype, device, ranks)
            # A faulty `keep` should fail before the warm-up.
            Record.empty(target, target.constrained(x, x.dtype), kept)
            plan = settings.plan(len(x), target.size, hurried=ess is not None)
            limits.refuse_too_long(plan.iterations, _certain(draws if ess else total, ess, len(x)), settings.stride)
            with bars.counter("warm-up", plan.iterations, "iteration", show) as update:
                report = Forecast(update, len(x), total, plan.iterations + total * settings.stride, is_default)
                kernel = warmed_up(target, x, settings, plan, seed, engine, ranks, report)
            no_draws = Record.empty(target, target.constrained(kernel.state.x, x.dtype), kept)
            run = SamplerRun(kernel, settings, kernel.counters.iterations, no_draws, provenance.origin(init, dtype))
        return run.collect(
            total, StoppingRule(ess, len(run.record.values), draws and total) if ess else None, show, save
        )


def _method(method: str, target: Target, dt: float | None) -> str:
    """Return the method that the user's stands for on this target.

    The default is "thmc" because "nuts" takes 2.3 to 2.9 times its gradients for an effective draw on ten reference
    posteriors. "mams" takes about a sixth fewer than "thmc", which repays its dearer step on a large target.
    """
    if target.has_polytope and method in ("auto", "thmc"):
        return "billiard"
    if method != "auto":
        return "thmc" if KERNELS[method].reflects and not target.has_polytope else method
    energy: Any = target.distribution
    while hasattr(energy, "base_dist"):
        energy = energy.base_dist
    if dt is not None:
        return "thmc"
    return (
        "tempered" if isinstance(energy, MixtureSameFamily) else "mams" if target.size > _MANY_COORDINATES else "thmc"
    )


def _dim_of(init: Any) -> Any:
    """Return the `dim` that the shape of `init` implies, or None without an `init`."""
    if isinstance(init, Mapping):
        return {name: _dim_of(value) for name, value in init.items()}
    return None if init is None else tuple(checks.state("init", init).shape[1:])


def _starts(
    target: Target, init: Any, chains: int | None, draws: int | None, ess: int | None, seed: int,
    dtype: torch.dtype | None, device: torch.device | None, ranks: Ranks,
) -> Tensor:  # fmt: skip
    """Choose the number of chains, refuse a run that is too large, and return the starts in free coordinates."""

    def refuse_too_many(chains: int, like: Tensor) -> None:
        limits.refuse_too_wide(chains, target.size, like)
        limits.refuse_too_many(chains, _certain(draws, ess, chains), target.size, like, ess)

    if init is not None:
        x = target.unconstrained(init).to(device, dtype)
        if ess and chains is None and len(x) == 1:
            chains = chains_for(ess, target.size, x.device, ranks)
        refuse_too_many(chains or len(x), x)
        return starts.given(target, x, chains)
    like = torch.empty(0, dtype=dtype, device=device)
    if ess and chains is None:
        limits.refuse_too_wide(2, target.size, like)
        chains = chains_for(ess, target.size, target.infer_like(2, dtype, device).device, ranks)
    chains = chains or DEFAULT_CHAINS
    refuse_too_many(chains, like)
    return starts.drawn(target, target.infer_like(chains, dtype, device), seed)


def _certain(draws: int | None, ess: int | None, chains: int) -> int:
    """Return the number of draws that each chain is sure to make."""
    return min(count for count in (draws, ess and first_check(ess, chains)) if count)


def _refuse_other_settings(earlier: Draws, path: files.PathLike, asked: dict[str, Any], total: float) -> None:
    """Raise unless the run in a checkpoint has the settings that were asked for, and at most `total` draws."""
    saved = earlier._settings | {"seed": earlier.info["seed"], "chains": len(earlier.values)}
    for name, value in asked.items():
        if value != saved.get(name) and (value is not None or name == "dt"):
            raise ValueError(f"{path} holds a run with {name}={saved.get(name)!r}, not {value!r}; name another file")
    if earlier.values.shape[1] > total:
        raise ValueError(f"{path} already holds {earlier.values.shape[1]} draws, more than draws={total}")
