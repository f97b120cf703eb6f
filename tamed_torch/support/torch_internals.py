"""Offers every private interface of torch that the package uses, under a plain name.

A new release of torch may drop or change any of them. A name that is gone is replaced here by a stand-in that is good
enough for the plain loop, or by None if only the engines need it, and `problem` then tells the engines to run nothing
else. Most names are torch's own callables, bound directly, since some are called in every step. Use them as
`torch_internals.name`, so that the tests can take them away one by one.

The compiler's tables also name ATen operations, some of which begin with an underscore. Those need no stand-in, since a
step with an unknown operation runs eagerly in any case.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode
from torch.utils.module_tracker import ModuleTracker

_missing: list[str] = []


def _find(path: str, stand_in: Any = None) -> Any:
    """Return `torch.<path>`. If torch lacks it, note the loss and return `stand_in`."""
    try:
        return operator.attrgetter(path)(torch)
    except AttributeError:
        _missing.append(f"torch.{path}")
        return stand_in


def _reader(path: str, stand_in: Any = None, kind: Callable[[str], Any] = operator.attrgetter) -> Any:
    """Return a function that gets the attribute `torch.<path>` of a class from an instance, or else `stand_in`."""
    return kind(path.rpartition(".")[2]) if _find(path) else stand_in


def _module_tables(*names: str) -> tuple[str, ...]:
    """Return those of `names` that every module has as attributes, and note the loss of the others."""
    present = vars(nn.Module())
    _missing.extend(f"torch.nn.Module.{name}" for name in names if name not in present)
    return tuple(name for name in names if name in present)


# Modes. A function mode sees calls to torch from Python, and a dispatch mode sees the ATen operations behind them.

without_function_modes = _find("_C.DisableTorchFunction", contextlib.nullcontext)
without_dispatch_modes = _find("_C._DisableTorchDispatch", contextlib.nullcontext)
count_function_modes: Callable[[], int] = _find("_C._len_torch_function_stack", lambda: 0)
count_dispatch_modes: Callable[[], int] = _find("_C._len_torch_dispatch_stack", lambda: 0)
function_modes: Callable[[], list[Any]] = _find("overrides._get_current_function_mode_stack", list)  # Outermost first.
top_dispatch_mode = _find("utils._python_dispatch._get_current_dispatch_mode", lambda: None)
# These three context managers take modes off their stack, so that other modes can be entered in their place.
top_function_mode_popped = _find("overrides._pop_mode_temporarily")
top_dispatch_mode_popped = _find("utils._python_dispatch._pop_mode_temporarily")
all_dispatch_modes_popped = _find("utils._python_dispatch._disable_current_modes")


class DispatchMode(_find("utils._python_dispatch.TorchDispatchMode", object)):  # type: ignore[misc]
    """The base of our dispatch modes. torch's own would import `torch.compile`'s machinery, which takes seconds."""

    _should_skip_dynamo = classmethod(lambda cls: False)


def insert_function_mode(mode: TorchFunctionMode, depth: int) -> None:
    """Enter `mode` beneath every active function mode but the outermost `depth`."""
    _replace_function_modes(inner := function_modes()[depth:], [mode, *inner])


def remove_function_mode(mode: TorchFunctionMode) -> None:
    """Leave `mode`, wherever it is among the active function modes."""
    _replace_function_modes(modes := function_modes() or [mode], [each for each in modes if each is not mode])


def _replace_function_modes(old: Sequence[TorchFunctionMode], new: Sequence[TorchFunctionMode]) -> None:
    # The base class's methods only pop and push, where those of a subclass may do more.
    for mode in old:
        TorchFunctionMode.__exit__(mode, None, None, None)
    for mode in new:
        TorchFunctionMode.__enter__(mode)


# The transforms of `torch.func`. Where torch cannot say whether one is active, the safe answer is that one is.

are_transforms_active: Callable[[], bool] = _find("_C._are_functorch_transforms_active", lambda: True)
without_transforms = _find("_C._DisableFuncTorch", contextlib.nullcontext)
is_wrapped: Callable[[Tensor], bool] = _find(
    "_C._functorch.is_functorch_wrapped_tensor", lambda tensor: torch.func.debug_unwrap(tensor) is not tensor
)
is_legacy_batched: Callable[[Tensor], bool] = _find("_C._functorch.is_legacy_batchedtensor")
may_set_requires_grad = _find("_C._functorch.get_inplace_requires_grad_allowed", lambda: False)
allow_setting_requires_grad = _find("_C._functorch.set_inplace_requires_grad_allowed", lambda allowed: None)
add_batch_axis = _find("_C._functorch._add_batch_dim")  # Takes a tensor, its axis, and the level of a vmap.
_VMAP_PARTS = ("get_interpreter_stack", "CVmapInterpreterPtr", "TransformType.Vmap", "RandomnessType.Different")
_vmap_parts = [_find(f"_C._functorch.{name}") for name in _VMAP_PARTS]
_CAN_LIST_VMAPS = all(part is not None for part in (*_vmap_parts, add_batch_axis))
# The level is negative unless forward derivatives are being taken.
forward_ad_level: Callable[[], int] = functools.partial(getattr, torch.autograd.forward_ad, "_current_level", 0)


def independent_vmaps() -> list[tuple[int, int]]:
    """Return the level and the batch size of each enclosing vmap with randomness="different"."""
    if _CAN_LIST_VMAPS:
        get_stack, as_vmap, vmap_key, different = _vmap_parts
        stack = get_stack() or ()  # The results of `as_vmap` point into this list, so it must outlive them.
        vmaps = [as_vmap(each) for each in stack if each.key() == vmap_key]
        return [(vmap.level(), vmap.batchSize()) for vmap in vmaps if vmap.randomness() == different]
    draw = torch.zeros(())
    with contextlib.suppress(RuntimeError):  # By default, vmap forbids a draw.
        draw = torch.rand((), generator=torch.Generator(), device="cpu")
    if torch.func.debug_unwrap(draw).ndim:
        raise RuntimeError(f"{problem()}, so the copies of a vmap cannot get different noise; use more paths instead")
    return []


# Tensors and their memory

version: Callable[[Tensor], int] = _reader("Tensor._version", lambda tensor: 0)
is_zero_tensor: Callable[[Tensor], bool] = _find("Tensor._is_zerotensor")  # Autograd's zeros, which have no memory.
copy_each, zero_each = _find("_foreach_copy_"), _find("_foreach_zero_")
FakeTensor = _find("_subclasses.FakeTensor", ())
storage_address = _reader("UntypedStorage._cdata")
# A pin lets the data of a storage be freed, but keeps its address from being used again.
pin_storage, unpin_storage = _find("UntypedStorage._weak_ref"), _find("UntypedStorage._free_weak_ref")
# These return the parts of a sparse COO tensor, even of one that is not coalesced.
coo_indices, coo_values = _find("Tensor._indices", Tensor.indices), _find("Tensor._values", Tensor.values)
is_any_autocast_enabled = _find("_C._is_any_autocast_enabled")

# ATen operations

schema = operator.attrgetter("_schema")
decompositions = _find("_decomp.decomposition_table")
COMPOSITE_KEY = _find("_C.DispatchKey.CompositeImplicitAutograd")
# Each pair reads and sets whether torch may use one of its kernels for a whole attention or recurrent layer.
LAYER_KERNEL_SWITCHES = [
    *((_find(f"_C._get_{x}_sdp_enabled"), _find(f"_C._set_sdp_use_{x}")) for x in ("flash", "mem_efficient", "cudnn")),
    *((_find(f"_C._get_{x}_enabled"), _find(f"_C._set_{x}_enabled")) for x in ("mkldnn", "cudnn")),
]

# Autograd. Each thread numbers its nodes in the order in which it makes them. Without numbers, all count as new.

next_node_number: Callable[[], int] = _find("autograd._get_sequence_nr", lambda: 0)
# The abstract class of nodes lacks this method in torch 2.9, but every real node has it.
node_number = _reader("_C._functions.NegBackward0._sequence_nr", lambda node: math.inf, operator.methodcaller)
backward_keeps_graph = _find("_C._autograd._get_current_graph_task_keep_graph")
_saved_tensor_hooks = _find("_C._autograd._top_saved_tensors_default_hooks", lambda _: None)
in_backward_pass: Callable[[], bool] = functools.partial(getattr, ModuleTracker(), "is_bw")


def saves_through_hooks() -> bool:
    """Return whether autograd hands the tensors that it saves to hooks, as it does under `torch.utils.checkpoint`."""
    return _saved_tensor_hooks(False) is not None


def saved_operand(node: Any, position: int) -> Any:
    """Return the first or second operand that an autograd node has saved, or NaN if the node does not show it."""
    return getattr(node, ("_saved_self", "_saved_other")[position], math.nan)


def has_sparse_gradient(node: Any) -> bool:
    """Return whether an autograd node makes a sparse gradient, as that of an embedding or a gather may."""
    return getattr(node, "_saved_sparse", False) or getattr(node, "_saved_sparse_grad", False)


# `torch.compile`

COMPILER_MODULE = "torch._dynamo"  # Until this is in `sys.modules`, nothing can be compiled.
ORIGINAL_MODULE = "_orig_mod"  # The submodule in which a compiled module keeps the user's.
ORIGINAL_FUNCTION = "_torchdynamo_orig_callable"  # The attribute in which a compiled function keeps the user's.
disable_compiler = _find("_disable_dynamo", torch.compiler.disable)  # The public form imports the compiler at once.

# Modules. The names are keys of `vars(module)`.

PARAMETERS, SUBMODULES = "_parameters", "_modules"
MODULE_TABLES = _module_tables(PARAMETERS, "_buffers", SUBMODULES)
FORWARD_HOOKS = _module_tables("_forward_pre_hooks", "_forward_hooks")
BACKWARD_HOOKS = _module_tables("_backward_pre_hooks", "_backward_hooks")
LAZY_HOOK = "_initialize_hook"  # A lazy module has this until its first call.
EXTRA_STATE = "_extra_state"  # The last part of the key under which a state dict holds `get_extra_state()`.
LAYERS_WITH_A_TRAINING_MODE = _find("nn.modules.dropout._DropoutNd", ()), _find("nn.modules.batchnorm._BatchNorm", ())
PARAMETRIZE_GLOBALS = ("_cache", "_cache_enabled")  # The state of `parametrize.cached()`, in `vars(parametrize)`.


def global_hooks(names: Iterable[str]) -> list[dict[int, Any]]:
    """Return the tables of the hooks that apply to all modules, for `FORWARD_HOOKS` or `BACKWARD_HOOKS`."""
    return [getattr(nn.modules.module, f"_global{name}", {}) for name in names]


def parametrize_cache() -> dict[Any, Any] | None:
    """Return the cache of `parametrize.cached()`, or None outside that context."""
    return getattr(parametrize, "_cache", None) if getattr(parametrize, "_cache_enabled", False) else None


class ConvertibleModule(nn.Module):
    """A module that is told before `.to()`, `.cuda()` or the like converts its tensors."""

    def before_conversion(self, convert: Callable[[Tensor], Tensor]) -> None:
        """Prepare for `convert` to be applied to each of the module's tensors."""

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        self.before_conversion(fn)
        return super()._apply(fn, *args, **kwargs)


# Distributions. The names are keys of `vars(distribution)`. For shapes, `event_shape` and `batch_shape` are public.

VALIDATE_ARGS = "_validate_args"  # The class `Distribution` has it too, as the default.
VALIDATE_SAMPLE = "_validate_sample"  # The method by which a `log_prob` checks its value.
SCALE_FACTOR = "_unbroadcasted_scale_tril"  # The Cholesky factor of a multivariate normal or a Wishart.
GIVEN_PARAMETER = "_param"  # Whichever of `probs` and `logits` the distribution was built from.
CACHED_INVERSE = "_inv"  # A transform's inverse, which some releases hold by a weak reference.


def default_validation() -> Any:
    """Return what the class `Distribution` holds as its `VALIDATE_ARGS`, without calling a descriptor."""
    return vars(Distribution).get(VALIDATE_ARGS, True)


def monotonize_cdf(distribution: Any, cdf: Tensor) -> Tensor:
    """Return the cdf of a transformed distribution from that of its base, which decreasing transforms flip."""
    sign = math.prod(transform.sign for transform in distribution.transforms)
    return cdf if isinstance(sign, int) and sign == 1 else sign * (cdf - 0.5) + 0.5


def pad_for_components(mixture: Any, value: Tensor) -> Tensor:
    """Return `value` with an axis for the components of a mixture, before the axes of an event."""
    return value.unsqueeze(-1 - len(mixture.event_shape))


# Processes


def default_store() -> Any:
    """Return the store of the default process group, or None if torch does not show it."""
    return getattr(torch.distributed.distributed_c10d, "_get_default_store", lambda: None)()


# The text of errors. torch gives these faults no type of their own, and the only other test would be to call the
# user's function again after any error, which would repeat its side effects.


def blames_an_inference_tensor(error: RuntimeError) -> bool:
    """Return whether autograd raised `error` because it met a tensor that was made in inference mode."""
    return "inference tensor" in str(error).lower()


def blames_a_missing_graph(error: RuntimeError) -> bool:
    """Return whether autograd raised `error` because a gradient was asked for where no graph had been built."""
    return "does not require grad" in str(error) or blames_an_inference_tensor(error)


# The check of this release of torch

# These are read by name where they are needed, so only their presence is checked here.
for _path in (
    "autograd.forward_ad._current_level",
    "distributions.Distribution._validate_args",
    "_C._functions.EmbeddingBackward0._saved_sparse",
    *(f"nn.modules.module._global{name}" for name in (*FORWARD_HOOKS, *BACKWARD_HOOKS)),
    *(f"nn.utils.parametrize.{name}" for name in PARAMETRIZE_GLOBALS),
):
    _find(_path)


@functools.cache
def problem() -> str | None:
    """Return a clause that says which private interface this torch lacks or has changed, or None if all is well."""
    if _missing:
        return f"torch {torch.__version__} lacks {', '.join(_missing)}"
    # The first call may come from anywhere, so the probes shut out the caller's modes.
    with without_function_modes(), without_dispatch_modes(), without_transforms(), torch.inference_mode(False):
        changed = [name for name, probe in _PROBES.items() if not _holds(probe)]
    return f"torch {torch.__version__} has changed {', '.join(changed)}" if changed else None


def _holds(probe: Callable[[Tensor], bool]) -> bool:
    with contextlib.suppress(Exception), torch.enable_grad():
        return probe(torch.zeros(1, device="cpu", requires_grad=True).clone())
    return False


_PROBES: dict[str, Callable[[Tensor], bool]] = {
    "torch.Tensor._version": lambda x: version(x) < version(x.detach().zero_()),
    "torch.autograd._get_sequence_nr": lambda x: next_node_number() <= node_number((-x).grad_fn) < next_node_number(),
    "torch.UntypedStorage._cdata": lambda x: len({storage_address(y.untyped_storage()) for y in (x, x[:], -x)}) == 2,
    "torch._ops.OpOverload._schema": lambda x: schema(torch.ops.aten.add_.Tensor).arguments[0].alias_info.is_write,
}
