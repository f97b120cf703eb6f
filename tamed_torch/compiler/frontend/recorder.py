"""Runs a step once on the real batch and records it as a `Tape`.

Whatever does not depend on the step's inputs is left to torch and enters the tape as a constant.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from tamed_torch.compiler.frontend.aliases import Aliases, StorageInfo, Varies, View, layout
from tamed_torch.compiler.frontend.exits import BRANCHES, ExitGuard
from tamed_torch.compiler.frontend.rewrites import rewrite_for
from tamed_torch.compiler.frontend.tape import Call, Indices, OpInfo, Ref, Tape, replayed, result_of, signature
from tamed_torch.compiler.frontend.trace_cache import DIFFERENTIATING, TraceCache
from tamed_torch.compiler.frontend.weights import WeightCount
from tamed_torch.support import torch_internals
from tamed_torch.support.errors import FusionError
from tamed_torch.support.precision import WithoutAutocastCache, exact_products
from tamed_torch.support.tensors import tensors_in
from tamed_torch.support.transforms import RecordAgainError, is_wrapped, unwrapped

# A timeline maps some steps to the values of the inputs that all paths share, by position, with a row for each step.
Timeline = Callable[[range], Mapping[int, Tensor]]
# torch saves and restores a global flag around each dispatch mode, which overlapping threads would leave set.
_ONE_AT_A_TIME = threading.RLock()
_UNINITIALISED = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_ZEROS = _UNINITIALISED | {"zeros", "zeros_like", "new_zeros"}
_SHAPE_ONLY = _ZEROS | {"ones_like", "full_like", "new_ones", "new_full", "is_same_size", "result_type"}
_SHAPE_ONLY |= {"_has_same_storage_numel", "_new_zeros_with_same_feature_meta"}
# When one of these reductions gives the listed value, every entry has that value, so each path can check its own.
_UNANIMOUS = {"all": True, "_is_all_true": True, "any": False, "_is_any_true": False}
_SELECTIONS = ("index", "masked_select")  # Only a mask makes the size of their result depend on values.
# These operations raise unless their argument has the listed value.
_CHECKS = {"_linalg_check_errors": 0, "_assert_async": True}
# The values of these parameters select a formula, so they are compiled in and are not arguments of the kernel.
_STRUCTURE = ("ord", "p", "correction", "scales", "scales_d", "scales_h", "scales_w")


class Recording(NamedTuple):
    """Holds a step's tape, and the results of the recorded call."""

    tape: Tape
    results: Sequence[Tensor]


def record(
    step: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], shared: Container[int] = (),
    timeline: Timeline | None = None, is_cached: bool = True, weighs: bool = False,
) -> Recording:  # fmt: skip
    """Run `step(*inputs)` and return its recording.

    The first axis of the first input holds the paths. `shared` lists the positions of the inputs that are the same for
    all paths, such as the time, and `timeline` gives their values in other steps. Unless `is_cached`, the tape gets no
    trace cache. With `weighs`, a large network raises `LargeWeightsError`.
    """
    with torch.inference_mode(False), torch.no_grad(), WithoutAutocastCache():
        # The inputs are copied, because the step may also capture the very tensors that it is called on.
        inputs = [tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in inputs]
        recorder = Recorder(inputs, shared, timeline, is_cached, weighs)
        try:
            with _ONE_AT_A_TIME, _layers_decomposed(), exact_products(), ExitGuard(recorder), recorder:
                results = list(step(*inputs))
        except RecordAgainError:
            return record(step, inputs, shared, timeline, is_cached, weighs)
        except FusionError:
            raise
        except Exception as error:
            raise RecordingError(f"recording it failed ({type(error).__name__}: {error})") from error
        return recorder.finish(results)


def still_holds(tape: Tape, step: Callable[..., Sequence[Tensor]]) -> bool:
    """Return whether the trace cache shows that `step` has the same tape, on inputs of the same shapes."""
    with torch.inference_mode(False), torch.no_grad(), _ONE_AT_A_TIME:
        return tape.trace_cache is not None and tape.trace_cache.is_repeated_by(step)


@contextlib.contextmanager
def _layers_decomposed() -> Iterator[None]:
    """Switch off torch's kernels for attention and recurrent layers, so that it uses simple operations for them."""
    before = [(enable, is_enabled()) for is_enabled, enable in torch_internals.LAYER_KERNEL_SWITCHES]
    for enable, _ in before:
        enable(False)
    try:
        yield
    finally:
        for enable, was_enabled in before:
            enable(was_enabled)


class RecordingError(FusionError):
    """The step raised an error. The fault may be its own, or that of the made-up noise on which it is recorded."""


def current() -> "Recorder | None":
    """Return the recorder that is the innermost dispatch mode, or None if there is none."""
    mode = torch_internals.top_dispatch_mode() if torch_internals.count_dispatch_modes() else None
    return mode if isinstance(mode, Recorder) else None


class Recorder(torch_internals.DispatchMode):
    """Runs each ATen operation, and writes it on the tape if it depends on the step's inputs."""

    can_start_again = True

    def __init__(
        self, inputs: Sequence[Tensor], shared: Container[int], timeline: Timeline | None, is_cached: bool, weighs: bool
    ) -> None:
        super().__init__()
        self._refusals: list[str] = []  # The user's code may swallow the exception.
        self.refuse = functools.partial(_refuse, self._refusals)
        self._aliases = aliases = Aliases(len(inputs[0]) if inputs[0].ndim else 1, self.refuse)
        self._timeline, self._weights = timeline, WeightCount() if weighs else None
        self._assumptions: list[Ref] = []
        self._rewriting: list[Any] = []
        self._trace_cache, self._depth, self._work = TraceCache(inputs, self.varies), 0, 0
        self._trace_cache.is_complete = is_cached
        self.from_python = 0  # Counts the tensors that were made from Python's data.
        self.numbers_read = 0  # Counts the times that Python read more of the time than a truth value.
        for position, tensor in enumerate(inputs):
            ref = aliases.emit(Call("input", None, (), (result_of(tensor),)))
            varies = Varies.BY_STEP if position in shared else Varies.BY_PATH
            aliases.register(tensor, ref, varies).sealed = "its own input"

    def varies(self, tensor: Tensor) -> Varies:
        """Return whether the values of `tensor` differ between paths, only between steps, or never."""
        return self._aliases.memory(unwrapped(tensor)).varies

    def seal(self, tensor: Tensor, name: str) -> None:
        """Forbid writes to the memory of `tensor`. A refusal will refer to the tensor as `name`."""
        self._aliases.memory(unwrapped(tensor)).sealed = name

    def logged_call(self, function: Any, args: Any, kwargs: dict[str, Any], call: Callable[..., Any]) -> Any:
        """Make a call from Python, and add it to the trace cache if it is an outermost call that did any work."""
        if function in DIFFERENTIATING:
            # A gradient may run the user's Python, which a replay of the trace cache would skip.
            self._trace_cache.is_complete = False
            # A GPU's worker thread may be waiting for the lock that this thread holds. The setting is made as late as
            # this, since leaving inference mode undoes it.
            with torch.autograd.set_multithreading_enabled(False):
                return call(function, args, kwargs)
        if not self._trace_cache.is_complete:
            return call(function, args, kwargs)
        before, lists_before = self._work, self.from_python
        self._depth += 1
        try:
            result = call(function, args, kwargs)
        finally:
            self._depth -= 1
        if self._work > before and not self._depth and self._trace_cache.is_complete:
            self._trace_cache.add(function, args, kwargs, result)
        if self.from_python > lists_before:  # The tensors in a list are copied unseen.
            lists = [each for each in (*args, *kwargs.values()) if isinstance(each, list | tuple)]
            self._trace_cache.is_complete &= next(tensors_in(lists), None) is None
        return result

    def mark(self, marker: Any) -> None:
        self._trace_cache.mark(marker)

    def finish(self, results: Sequence[Tensor]) -> Recording:
        """Return the recording of a step that has returned `results`, or raise the first refusal."""
        if self._refusals:
            raise FusionError(self._refusals[0])
        aliases = self._aliases
        outputs, assumptions = tuple(map(aliases.ref, results)), tuple(self._assumptions)
        trace_cache = self._trace_cache
        if trace_cache.is_complete:
            trace_cache.close(results, lambda tensor: is_wrapped(tensor) or aliases.memory(tensor).outside)
        tape = Tape(
            tuple(aliases.calls), outputs, assumptions, aliases.constants, aliases.numbers, aliases.captures_gradients,
            trace_cache if trace_cache.is_complete else None,
        )  # fmt: skip
        return Recording(tape, results)

    def splice(self, tape: Tape, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> None:
        """Append the calls of `tape`, applied to `inputs`, and note that `results` hold their outputs."""
        aliases = self._aliases
        self._work += 1
        memories = list(map(aliases.memory, inputs))
        refs = tuple(map(aliases.ref, inputs, memories))
        varies = max(Varies.BY_STEP, *[each.varies for each in memories])
        shift = len(aliases.calls) - len(refs)
        calls, outputs = _renumbered(tape, refs, shift)
        aliases.calls += calls
        aliases.numbers |= {call + shift: value for call, value in tape.numbers.items()}
        aliases.constants |= {call + shift: value for call, value in tape.constants.items()}
        for result, output in zip(results, outputs, strict=True):
            if not any(result is tensor for tensor in inputs):
                aliases.register(result, output, varies)

    def over_steps(self, tensor: Tensor, steps: range) -> Tensor:
        """Return the values that a tensor shared by all paths will have in each of `steps`, if no step is split."""
        assert self._timeline is not None
        aliases, ref = self._aliases, self._aliases.ref(tensor)
        tape = Tape(tuple(aliases.calls), (), (), aliases.constants, aliases.numbers, False)
        with torch_internals.without_function_modes(), torch_internals.top_dispatch_mode_popped(), torch.no_grad():
            columns = {Ref(position): values for position, values in self._timeline(steps).items()}
            return torch.vmap(lambda known: replayed(tape, [ref], known, tensor.device)[0])(columns)

    # Values that Python reads

    def assume(self, tensor: Tensor, value: bool | int) -> None:
        """Note that the tape is right only for steps in which every entry of `tensor` has `value`."""
        self._assume(self._aliases.ref(unwrapped(tensor)), value)

    def read(self, tensor: Tensor, how: str) -> None:
        """Turn the values of `tensor`, which Python is about to see, into an assumption, or else refuse the step."""
        aliases, tensor = self._aliases, unwrapped(tensor)
        self._work += 1
        ref = aliases.ref(tensor)
        call = aliases.calls[ref.call]
        with torch_internals.without_function_modes(), torch_internals.without_dispatch_modes():
            values = tensor.detach().clone()
            if call.name in _UNANIMOUS and tensor.numel() == 1 and values.item() is _UNANIMOUS[call.name]:
                source = call.args[0]
                if aliases.calls[source.call].results[source.position][1] == torch.bool:
                    return self._assume(source, _UNANIMOUS[call.name])
            if self.varies(tensor) == Varies.BY_PATH or tensor.is_complex():
                self.refuse(BRANCHES.format(how))
            self.numbers_read += tensor.dtype != torch.bool
            return self._assume(ref, aliases.number(values.item()) if values.numel() == 1 else aliases.ref(values))

    def _assume(self, ref: Ref, value: Ref | int) -> None:
        self._assumptions.append(self._aliases.emit(Call("assume", None, (ref, value), (((), torch.bool),))))

    # Calls

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch_internals.without_function_modes():  # Other modes need not see our own queries.
            info, kwargs = signature(func), kwargs or {}
            fresh = info.name == "lift_fresh"
            self.from_python += fresh
            tensors = tensors_in((*args, *kwargs.values()))
            memories = [self._aliases.memory(tensor, outside=not fresh) for tensor in tensors]
            varies = max([each.varies for each in memories if info.name not in _SHAPE_ONLY], default=Varies.NEVER)
            self._refuse_if_unsupported(info, args, varies)
            if self._weights and varies == Varies.BY_PATH:
                self._weights.note(info.name, args, memories)
            self._work += 1
            self._trace_cache.is_complete &= bool(self._depth) and not info.reshapes_in_place
            if varies and (rewritten := self._rewritten(func, args, kwargs)) is not None:
                return rewritten
            result = (self._record_write if info.mutates else self._record_call)(func, args, kwargs, memories, varies)
            if not varies and any(each.outside for each in memories):
                # A view of the user's tensor follows its values. Anything else that is worked out from it would not.
                outputs = [self._aliases.memory(each) for each in tensors_in([result])]
                self._trace_cache.is_complete &= bool(outputs) and all(each.outside for each in outputs)
            return result

    def _refuse_if_unsupported(self, info: OpInfo, args: Sequence[Any], varies: Varies) -> None:
        """Refuse an unsupported call before it runs, so that recording leaves no side effect."""
        if info.random:
            self.refuse(f"it draws random numbers ({info.name})")
        if info.has_out or (info.mutates and not isinstance(args[0], Tensor)):
            self.refuse(f"it writes through out= ({info.name})")
        if info.name in ("set", "resize", "resize_as"):
            self.refuse(f"it moves a tensor to other memory ({info.name}_)")
        if varies and info.name == "native_batch_norm" and args[5] and args[3] is not None:
            self.refuse("it mixes paths (batch norm in training mode)")
        # Python may read such a size unseen, and a result that is empty now need not stay so.
        if varies and info.sized_by_values and (info.name not in _SELECTIONS or self._has_a_varying_mask(args[1:])):
            self.refuse(f"the size of a tensor depends on the state, as when it selects by a mask ({info.name})")

    def _has_a_varying_mask(self, args: Sequence[Any]) -> bool:
        return any(each.dtype in (torch.bool, torch.uint8) and self.varies(each) for each in tensors_in(args))

    def _rewritten(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Run the call in its rewritten form and return the result, or return None if no rewrite applies."""
        if (rewrite := rewrite_for(func)) is None or func in self._rewriting:  # A rewrite may end in the call itself.
            return None
        self._rewriting.append(func)
        try:
            with self:
                return rewrite(self.varies, func, *args, **kwargs)
        finally:
            self._rewriting.pop()

    def _record_write(
        self, func: Any, args: Any, kwargs: dict[str, Any], memories: list[StorageInfo], varies: Varies
    ) -> Any:
        """Run and record a call that writes to its first argument."""
        info, target, memory = signature(func), args[0], memories[0]
        self._aliases.before_write(memory, varies)
        if varies:
            call = Call(info.name, func, self._freeze(info, args, kwargs), (result_of(target),))
            self._aliases.write(memory, memory.views.get(layout(target)), self._aliases.emit(call))
        return func(*args, **kwargs)

    def _record_call(
        self, func: Any, args: Any, kwargs: dict[str, Any], memories: list[StorageInfo], varies: Varies
    ) -> Any:
        """Run and record a call that writes to none of its arguments."""
        info, aliases = signature(func), self._aliases
        source: View | None = None
        if args and isinstance(args[0], Tensor) and memories[0].views:
            source = memories[0].views.get(layout(args[0]))
        frozen = self._freeze(info, args, kwargs) if varies else ()
        result = func(*args, **kwargs)
        if info.name in _UNINITIALISED:
            result.zero_()  # This makes two recordings of one step equal.
        outputs = list(tensors_in([result]))
        call = Call(info.name, func, frozen, tuple(map(result_of, outputs)))
        if not outputs:
            if varies:
                self._record_read(info.name, args)
        elif memories and aliases.memory(outputs[0], outside=False) is memories[0]:
            if source is not None:
                call = call if varies else call._replace(args=self._freeze(info, (None, *args[1:]), kwargs))
                for position, tensor in enumerate(outputs):
                    aliases.register_view(tensor, source, call, position)
        else:
            number = aliases.emit(call).call if varies else None
            for position, tensor in enumerate(outputs):
                memory = aliases.register(tensor, None if number is None else Ref(number, position), varies)
                memory.is_zero = info.name in _ZEROS and memory.owner is tensor
        return result

    def _record_read(self, name: str, args: Sequence[Any]) -> None:
        """Record a call that returns no tensor, and so hands a value to Python or checks one."""
        if name in _CHECKS:
            self.assume(args[0], _CHECKS[name])
        elif name == "_local_scalar_dense":
            self.read(args[0], "item")
        else:
            self.refuse(BRANCHES.format(name))

    def _freeze(self, info: OpInfo, args: Sequence[Any], kwargs: dict[str, Any]) -> tuple[Any, ...]:
        """Return all arguments in the schema's order and in hashable form, with references for tensors and numbers."""
        frozen = []
        for position, (name, default) in enumerate(info.parameters):
            if position >= len(args) and name not in kwargs:
                frozen.append(default)
                continue
            value = args[position] if position < len(args) else kwargs[name]
            is_number = position in info.numeric and isinstance(value, int | float)
            if is_number and value != default and not _is_structure(name, value):
                frozen.append(self._aliases.number(value))
            else:
                frozen.append(self._argument(value, position in info.indexing))
        return tuple(frozen)

    def _argument(self, value: Any, indexing: bool) -> Any:
        if isinstance(value, list | tuple):
            return tuple(self._argument(item, indexing) for item in value)
        if isinstance(value, torch.ScriptObject):
            self.refuse("it hands an operation an object of TorchScript, as a quantised layer does")
        if not isinstance(value, Tensor):
            return value
        if not indexing or self.varies(value):
            return self._aliases.ref(value)
        self._trace_cache.is_complete &= not self._aliases.memory(value).outside
        return Indices.of(value)


def _refuse(refusals: list[str], reason: str) -> NoReturn:
    refusals.append(reason)
    raise FusionError(reason)


@functools.lru_cache(maxsize=256)
def _renumbered(tape: Tape, inputs: tuple[Ref, ...], shift: int) -> tuple[list[Call], list[Ref]]:
    """Return the calls and outputs of `tape`, as they are numbered when spliced into another tape."""

    def moved(ref: Ref) -> Ref:
        return inputs[ref.call] if ref.call < len(inputs) else Ref(ref.call + shift, ref.position)

    return [call.renumbered(moved) for call in tape.calls[len(inputs) :]], list(map(moved, tape.outputs))


def _is_structure(parameter: str, value: float) -> bool:
    """Return whether a number is compiled into the kernel, and so is not one of its arguments.

    Small whole and half powers become multiplications. Their limit of 16 is a judgement, which bounds the length of
    that code.
    """
    if parameter == "exponent":
        return abs(value) <= 16 and 2 * value == int(2 * value)
    return parameter in _STRUCTURE
