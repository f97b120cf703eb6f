"""`sdeint` and `sdeint_adjoint`, with the signatures, results and errors of torchsde 0.2.6."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tamed_torch import checks
from tamed_torch.engines.choice import ENGINES
from tamed_torch.errors import warn
from tamed_torch.integration import Integrator, output_times, widened
from tamed_torch.interop.protocol import noise_depends_on_state, terms_of, without_gradients
from tamed_torch.taming import TAMINGS

_OURS = (None, "tamed_euler")
_OPTIONS = {"alpha": 1.0, "taming": "norm", "engine": "auto", "seed": None, "check": True}


def sdeint(
    sde: Any,
    y0: Tensor,
    ts: Tensor | Sequence[float],
    bm: Any = None,
    method: str | None = None,
    dt: float | Tensor = 1e-3,
    adaptive: bool = False,
    rtol: float = 1e-5,
    atol: float = 1e-4,
    dt_min: float = 1e-5,
    options: dict[str, Any] | None = None,
    names: dict[str, str] | None = None,
    logqp: bool = False,
    extra: bool = False,
    extra_solver_state: Any = None,
    **unused_kwargs: Any,
) -> Any:
    """`torchsde.sdeint`, by the tamed Euler scheme unless `method` names one of torchsde's.

    `options` takes `alpha`, `taming`, `engine`, `seed` and `check`, as `TamedEulerSDE` does. Gradients are
    those of the discrete scheme, in memory that grows like the square root of the steps.
    """
    arguments = dict(locals())
    return _solve("sdeint", arguments, ())


def sdeint_adjoint(
    sde: Any,
    y0: Tensor,
    ts: Tensor | Sequence[float],
    bm: Any = None,
    method: str | None = None,
    adjoint_method: str | None = None,
    dt: float | Tensor = 1e-3,
    adaptive: bool = False,
    adjoint_adaptive: bool = False,
    rtol: float = 1e-5,
    adjoint_rtol: float = 1e-5,
    atol: float = 1e-4,
    adjoint_atol: float = 1e-4,
    dt_min: float = 1e-5,
    options: dict[str, Any] | None = None,
    adjoint_options: dict[str, Any] | None = None,
    adjoint_params: Iterable[Tensor] | None = None,
    names: dict[str, str] | None = None,
    logqp: bool = False,
    extra: bool = False,
    extra_solver_state: Any = None,
    **unused_kwargs: Any,
) -> Any:
    """`torchsde.sdeint_adjoint`. The tamed scheme solves no adjoint SDE: its gradients are those of `sdeint`.

    Parameters of `sde` that `adjoint_params` leaves out get no gradient.
    """
    arguments = dict(locals())
    if adjoint_params is None and not isinstance(sde, nn.Module):
        raise ValueError(
            "`sde` must be an instance of nn.Module to find the adjoint parameters; or pass `adjoint_params`, "
            "which may be `()`"
        )
    frozen = []
    if method in _OURS and adjoint_params is not None and isinstance(sde, nn.Module):
        wanted = list(adjoint_params)
        # A listed tensor that was computed from parameters must still pass its gradient on to them.
        if all(tensor.is_leaf for tensor in wanted):
            frozen = [weight for weight in sde.parameters() if not any(weight is tensor for tensor in wanted)]
    return _solve("sdeint_adjoint", arguments, frozen)


def _solve(function: str, arguments: dict[str, Any], frozen: Sequence[Tensor]) -> Any:
    import torchsde
    from torchsde._core.sdeint import check_contract

    unused = arguments.pop("unused_kwargs")
    if arguments["method"] not in _OURS:
        return getattr(torchsde, function)(**arguments, **unused)
    if unused:
        warn(f"`{function}`: Unexpected arguments {unused}", UserWarning)
    sde, y0, ts, bm, dt, names, logqp = (arguments[name] for name in ("sde", "y0", "ts", "bm", "dt", "names", "logqp"))
    options = _options(arguments["options"])
    stratonovich = getattr(sde, "sde_type", None) == "stratonovich"
    able = "midpoint" if stratonovich else "euler" if getattr(sde, "noise_type", None) == "general" else "srk"
    if arguments["adaptive"] or arguments.get("adjoint_adaptive"):
        raise ValueError(f"the tamed scheme takes fixed steps; for adaptive ones, pass method={able!r}")
    if any(isinstance(value, Tensor) and value.requires_grad for value in (ts, dt)):
        raise ValueError("`ts` and `dt` must not require gradients; detach them")

    if not isinstance(ts, Tensor) and not (
        isinstance(ts, list | tuple) and all(isinstance(t, int | float) for t in ts)
    ):
        raise ValueError(f"`ts` must be a 1-d tensor or a list of numbers, but got {checks.describe(ts)}")
    times = output_times(ts)
    with torch.no_grad():  # torchsde's own checks, which also find the size of the Brownian motion.
        checked = check_contract(sde, y0, torch.from_numpy(times), bm, able, False, None, names, logqp)
    y = widened(checks.state("y0", y0))
    channels = y.shape[1] if sde.noise_type == "diagonal" else checked[3].shape[1]
    terms = without_gradients(terms_of(sde, names or {}, logqp, y0.dtype), frozen)
    start, end = float(times[0]), float(times[-1])
    if (
        stratonovich
        and sde.noise_type != "additive"
        and noise_depends_on_state(terms, y.new_tensor(start), y, channels)
    ):
        raise ValueError(
            "the tamed scheme is Itô, and differs from Stratonovich where the noise depends on the state; pass "
            "method='midpoint' or 'heun', or convert the drift to Itô form"
        )

    def brownian(t0: float, t1: float) -> Tensor:
        # With logqp, torchsde gives diagonal noise one spare channel.
        return bm(min(t0, end), min(t1, end))[:, :channels].to(y)

    integrator = Integrator(
        terms, (channels,), True, checks.positive("dt", dt), options["alpha"], options["taming"], "euler",
        "eager" if bm is not None and options["engine"] == "auto" else options["engine"],
        options["check"], start, None if bm is None else brownian, sde,
    )  # fmt: skip
    state = (y, y.new_zeros(len(y))) if logqp else (y,)
    ys, *integrals = integrator.path(state, times, checks.seed(options["seed"]) if bm is None else 0)
    results = [
        ys.to(y0.dtype),
        *(total.diff(dim=0).to(y0.dtype) for total in integrals),
        *[()] * arguments["extra"],
    ]
    return results[0] if len(results) == 1 else tuple(results)


def _options(given: dict[str, Any] | None) -> dict[str, Any]:
    for name in given or {}:
        checks.choice("a key of options", name, _OPTIONS)
    options = _OPTIONS | (given or {})
    options["alpha"] = checks.positive("alpha", options["alpha"], or_zero=True)
    checks.choice("taming", options["taming"], TAMINGS)
    checks.choice("engine", options["engine"], ENGINES)
    return options
