"""Lets a drift fuse although it reads the time as a Python number, as `math.cos(t)` does.

The drift gets a dry run at each time of the solve, in which its work on the state is skipped. Times at which it makes
the same calls belong to one branch. While a step is recorded, the numbers that differ within its branch are looked up
in a table by t.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, overrides

from tamed_torch.compiler.frontend import recorder as recording
from tamed_torch.compiler.frontend.aliases import Varies
from tamed_torch.compiler.frontend.exits import CONSTRUCTORS, READS, ExitGuard
from tamed_torch.effects.watcher import Watcher
from tamed_torch.solving.equation import Equation, Form
from tamed_torch.support import randomness, torch_internals, transforms
from tamed_torch.support.capture import Substitution
from tamed_torch.support.errors import HiddenStateError
from tamed_torch.support.tensors import tensors_in

# A drift gets no table if it has more branches than this, or if the table would hold more numbers than this. A NumPy
# array enters the table only up to the third size. All are judgements, which bound compile time and memory.
_MOST_BRANCHES, _MOST_NUMBERS, _LARGEST_ARRAY = 32, 1 << 24, 4096
# Only for these functions do integers enter the table. Elsewhere one may be a size, which a dry run would not follow.
_TAKE_INTEGERS = {"__getitem__", "add", "sub", "mul", "div", "__rsub__", "__rdiv__", "__rtruediv__"}
_NOT_REPEATABLE = "two calls of it at one time did different things, so it keeps state in Python"


class _DryRunResult(NamedTuple):
    """Holds the branch that one dry run took, and the numbers that it gave to torch."""

    branch: int
    numbers: list[float]


class _NewCallError(BaseException):
    """A dry run has met a call for the first time. This is not an `Exception`, which the user's code might catch."""


def tabulated(equation: Equation, steps: range, is_watched: bool = True) -> Equation:
    """Return `equation` with a `Timetable` for `steps` around each of its functions, if they take the time."""
    watcher = equation.watcher if is_watched else None
    return equation.wrapped(lambda form: Timetable(form, steps, watcher)) if equation.timed else equation


class Timetable:
    """Calls `form`, and replaces its Python numbers by a table if a recording shows that it reads the time.

    With a `watcher`, a call raises `ImpureError` if the dry runs leave a change behind.
    """

    def __init__(self, form: Form, steps: range, watcher: Watcher | None) -> None:
        self._form, self._steps, self._watcher = form, steps, watcher
        self._reads_numbers = self._is_too_varied = False
        self._call_tree: dict[Any, tuple[int, Any]] = {}
        self._results: dict[float, _DryRunResult] = {}
        self._branches: set[int] = set()

    def __call__(self, t: Tensor, *state: Tensor) -> Any:
        recorder = recording.current()
        if recorder is None or self._is_too_varied:
            return self._form(t, *state)
        if self._reads_numbers:
            return self._looked_up(recorder, t, state)
        before = recorder.numbers_read
        value = self._form(t, *state)
        if recorder.numbers_read > before:
            self._reads_numbers = True
            transforms.record_again()
        return value

    def _looked_up(self, recorder: recording.Recorder, t: Tensor, state: tuple[Tensor, ...]) -> Any:
        """Call the function under `recorder`, with the numbers that depend on the time read from the table."""
        planned = recorder.over_steps(t, self._steps)
        with _unobserved(), randomness.replaying([], t.device):  # A branch for later times may draw.
            now, times = t.item(), planned.unique().tolist()
            # The recording that follows is at the first time again, and might take such a change back.
            before = self._watcher.snapshot(thorough=False) if self._watcher and not self._results else None
            self._tabulate([now, *times], t, [part.detach().clone() for part in state])
            if before:
                before.verify()
            if not self._is_too_varied:
                own = self._results[now]
                times = sorted({now, *(time for time in times if self._results[time].branch == own.branch)})
                numbers = np.array([self._results[time].numbers for time in times]).reshape(len(times), -1)
                knots, table = t.new_tensor(times), state[0].new_tensor(numbers)
        if self._is_too_varied:
            return self(t, *state)
        row = torch.searchsorted(knots, t).clamp(max=len(times) - 1).reshape(1)
        recorder.assume(knots[row] == t, True)
        with _TableLookup(recorder, own.numbers, table[row][0], (numbers != numbers[0]).any(0)) as lookup:
            lookup.made(t, *state)
            value = self._form(t, *state)
        if lookup.numbers_used != len(own.numbers):
            raise HiddenStateError(_NOT_REPEATABLE)
        return value

    def _tabulate(self, times: list[float], t: Tensor, state: list[Tensor]) -> None:
        """Make a dry run at each of `times` that has had none, unless the function proves too varied."""
        for time in (time for time in times if time not in self._results):
            result = self._results[time] = self._dry_run(t.new_full((), time), state)
            self._branches.add(result.branch)
            if len(self._results) == 2:  # Test for hidden state early, before it has been carried far.
                first, earlier = next(iter(self._results.items()))
                if repr(self._dry_run(t.new_full((), first), state)) != repr(earlier):
                    raise HiddenStateError(_NOT_REPEATABLE)
            if len(self._branches) > _MOST_BRANCHES or len(times) * (1 + len(result.numbers)) > _MOST_NUMBERS:
                self._is_too_varied = True
                return

    def _dry_run(self, t: Tensor, state: list[Tensor], learns: bool = False) -> _DryRunResult:
        try:
            with _DryRun(self._call_tree, t, state, learns) as dry_run:
                self._form(t, *state)
        except _NewCallError:
            return self._dry_run(t, state, learns=True)
        return _DryRunResult(dry_run.node, dry_run.numbers)


class _DryRun(overrides.TorchFunctionMode):
    """Makes the calls that depend on the time alone, and collects the Python numbers that the function gives to torch.

    Unless it `learns`, it answers the calls on the state from `call_tree`, which holds every sequence of calls seen so
    far. `node` is its position in that tree.
    """

    def __init__(self, call_tree: dict[Any, tuple[int, Any]], t: Tensor, state: list[Tensor], learns: bool) -> None:
        super().__init__()
        self._call_tree, self._learns = call_tree, learns
        self.node = -1
        self.numbers: list[float] = []
        # Each tensor has a name that is the same in every dry run, and a flag that says if it depends on the state.
        self._made: dict[int, tuple[Any, bool, Tensor]] = {
            id(each): ((at,), at > 0, each) for at, each in enumerate((t, *state))
        }

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs, outside, of_state = getattr(func, "__name__", ""), kwargs or {}, [], False

        def named(arg: Any) -> Any:
            nonlocal of_state
            if id(arg) in self._made:
                of_state |= self._made[id(arg)][1]
                return self._made[id(arg)][0]
            if (numbers := _numbers_in(arg, name)) is not None:
                self.numbers += numbers
                return type(arg), getattr(arg, "shape", None)
            outside.append(arg)  # The call tree keeps it, so that its id stays its own.
            return _fingerprint(arg)

        if _is_from_data(name, args, kwargs):
            result = func(*args, **kwargs)
            self.numbers += result.flatten().tolist()
            arguments = None
        else:
            arguments = repr(_mapped((args, tuple(kwargs.items())), named))
            result = func(*args, **kwargs) if self._learns or not of_state else None
        layout = (result.shape, result.dtype) if isinstance(result, Tensor) and not of_state else None
        if (key := (self.node, func, arguments, layout)) not in self._call_tree:
            if not self._learns:
                raise _NewCallError
            self._call_tree[key] = len(self._call_tree), (result, outside)
        self.node, (remembered, _) = self._call_tree[key]
        result = remembered if of_state and not self._learns else result
        written = args[:1] if name == "__setitem__" else [result]
        for position, tensor in enumerate(tensors_in(written)):
            self._made[id(tensor)] = (self.node, position), of_state, tensor
        return result


class _TableLookup(overrides.TorchFunctionMode):
    """Hands torch the entries of `row` in place of Python's numbers, where those change with the time."""

    def __init__(self, recorder: recording.Recorder, numbers: list[float], row: Tensor, changes: np.ndarray) -> None:
        super().__init__()
        self._recorder, self._numbers, self._row, self._changes = recorder, numbers, row, changes
        self.numbers_used = 0
        self._made: dict[int, Tensor] = {}

    def made(self, *results: Any) -> Any:
        """Note the tensors among `results` as made by torch and not from Python's numbers, and return the first."""
        self._made |= {id(tensor): tensor for tensor in tensors_in(results)}
        return results[0]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.made(self._call(func, args, kwargs or {}))

    def _call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = getattr(func, "__name__", "")
        if name in READS and self._recorder.varies(args[0]) == Varies.BY_STEP:
            with torch_internals.without_function_modes(), torch_internals.without_dispatch_modes():
                return func(*args, **kwargs)
        if _is_from_data(name, args, kwargs):
            result = func(*args, **kwargs)
            return self._from_table(result, result.flatten().tolist(), result.dtype)
        beside = next(tensors_in((*args, *kwargs.values())), self._row)

        def from_table(arg: Any) -> Any:
            numbers = None if id(arg) in self._made else _numbers_in(arg, name)
            if numbers is None:
                return arg
            if isinstance(arg, Tensor | int):
                return self._from_table(arg, numbers, getattr(arg, "dtype", torch.int64))
            return self._from_table(arg, numbers, torch.result_type(beside, 1.0))

        args, named = _mapped((args, tuple(kwargs.items())), from_table)
        return func(*args, **dict(named))

    def _from_table(self, value: Any, numbers: list[float], dtype: torch.dtype) -> Any:
        columns = slice(self.numbers_used, self.numbers_used + len(numbers))
        self.numbers_used = columns.stop
        if not np.array_equal(numbers, self._numbers[columns], equal_nan=True):
            raise HiddenStateError(_NOT_REPEATABLE)
        if not self._changes[columns].any():
            return value
        return self._row[columns].reshape(value.shape if isinstance(value, Tensor) else ()).to(dtype)


def _numbers_in(arg: Any, function: str) -> list[float] | None:
    """Return the numbers that an argument of `function` adds to the table, or None if it is not such an argument."""
    if isinstance(arg, float | np.floating) or (type(arg) is int and function in _TAKE_INTEGERS):
        return [float(arg)]
    is_array = _shares_with_numpy(arg) and arg.is_floating_point() and not arg.requires_grad
    return arg.flatten().tolist() if is_array and arg.numel() <= _LARGEST_ARRAY else None


def _fingerprint(arg: Any) -> Any:
    if isinstance(arg, np.ndarray):
        return arg.shape, arg.dtype.str, hash(arg.tobytes())
    if _shares_with_numpy(arg):
        return id(arg), _fingerprint(arg.detach().numpy())
    return id(arg) if isinstance(arg, Tensor) else repr(arg)


def _shares_with_numpy(arg: Any) -> bool:
    """Return whether `arg` is a tensor on NumPy's memory, which is made and changed where no mode sees it."""
    is_plain = type(arg) is Tensor and arg.is_cpu and arg.layout == torch.strided and not transforms.is_wrapped(arg)
    return is_plain and not arg.untyped_storage().resizable()


def _is_from_data(function: str, args: Any, kwargs: dict[str, Any]) -> bool:
    """Return whether a call builds a tensor from Python's or NumPy's data alone."""
    data = (*args[function.startswith("new") :], *kwargs.values())
    return function == "__array_wrap__" or (function in CONSTRUCTORS and next(tensors_in(data), None) is None)


def _mapped(value: Any, convert: Callable[[Any], Any]) -> Any:
    return type(value)([_mapped(item, convert) for item in value]) if type(value) in (list, tuple) else convert(value)


@contextlib.contextmanager
def _unobserved() -> Iterator[None]:
    """Suspend the recorder, its function modes and gradients, so that dry runs leave nothing on the tape."""
    with contextlib.ExitStack() as stack:
        while (modes := torch_internals.function_modes()) and isinstance(modes[-1], ExitGuard | Substitution):
            stack.enter_context(torch_internals.top_function_mode_popped())
        with torch_internals.all_dispatch_modes_popped(), torch.no_grad():
            yield
