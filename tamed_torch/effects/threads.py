"""Tells the changes that concern the user's functions from those that another thread makes at the same time.

A snapshot sees that an object has changed, and not who changed it. So while other threads run the user's code, the
functions' bytecode decides: a change that they could not have made is neither blamed on them nor undone.
"""

import types
from collections.abc import Callable, Iterator
from typing import Any

from torch import nn

from tamed_torch.effects import contents
from tamed_torch.effects.code import may_write
from tamed_torch.effects.reach import Reach
from tamed_torch.effects.watches import ABSENT, ContextVarWatch, ListWatch, ReferenceWatch, ScriptWatch, Watch
from tamed_torch.support.errors import warn

_SETTERS = {"setattr", "delattr", "register_buffer", "register_parameter", "train", "eval"}


class _Slots(ReferenceWatch):
    """Watches some of the slots of another watch, from the state that it has saved."""

    def __init__(self, whole: ReferenceWatch, keys: list[Any]) -> None:
        self._whole = whole
        super().__init__(whole.target, whole.label, keys)
        self.saved = {key: whole.saved.get(key, ABSENT) for key in keys}

    def get(self, key: Any) -> Any:
        return self._whole.get(key)

    def put(self, key: Any, value: Any) -> None:
        self._whole.put(key, value)


def concerning(changed: list[Watch], reach: Reach, with_inputs: bool, writes: bool = True) -> Iterator[Watch]:
    """Narrow changed watches to what the functions may have written, and `with_inputs` also to what they may read.

    Without `writes`, code that assigns to items or works in place is taken to change nothing.
    """
    writes = writes and any(may_write(code) for code, _ in reach.functions)
    for watch in changed:
        if not isinstance(watch, ReferenceWatch) or isinstance(watch, ListWatch):
            if _may_be_written(watch, reach, writes) or (with_inputs and not _has_only_grown(watch)):
                yield watch
        elif isinstance(watch, ContextVarWatch | ScriptWatch):
            yield watch
        else:
            is_ours = _test_of_slots(watch, reach, writes, with_inputs)
            if keys := [key for key, old, _ in watch.differences() if is_ours(key, old)]:
                yield _Slots(watch, keys)


def warn_of_doubtful_undoing(changed: list[Watch], reach: Reach) -> None:
    """Warn of changes that count as the functions' only because their code writes to some object or other."""
    is_certain = {id(each.target) for each in concerning(changed, reach, with_inputs=False, writes=False)}
    if labels := [each.label for each in changed if each.label and id(each.target) not in is_certain]:
        warn(
            f"the solve has undone a change to `{labels[0]}`, which it takes for a side effect of a trial call of your "
            "functions. Other threads are running, and if one of them made that change, it is lost. Keep what other "
            "threads write out of the objects that your functions use",
            RuntimeWarning,
        )


def _test_of_slots(watch: ReferenceWatch, reach: Reach, writes: bool, with_inputs: bool) -> Callable[[Any, Any], bool]:
    """Return a test, on a slot's key and its saved value, of whether the slot concerns the functions."""
    if type(watch.target) is types.CellType:
        return lambda key, old: with_inputs or watch.label in reach.stored_names
    if watch.label:  # The slots are the items of a dictionary.
        names = reach.names | reach.strings
        return lambda key, old: writes or (with_inputs and (type(key) is not str or key in names))
    is_a_layer = id(watch.target) in reach.opaque_spaces
    is_open = not _SETTERS.isdisjoint(reach.names)  # Code that computes names may use any attribute.
    is_open = is_open or (bool(reach.reflective_packages) and (writes or with_inputs))

    def is_ours(key: Any, old: Any) -> bool:
        name = getattr(key, "__name__", key)
        # A cached property or a hook of torch's stores an attribute that the user's code only reads.
        is_read = name in reach.names and (with_inputs or old is ABSENT or reach.has_hooks)
        # torch's layers store no numbers, and their sizes never change, so an integer is a count of the user's.
        by_a_layer = is_a_layer and (type(old) is not int if with_inputs else not isinstance(old, int | float))
        return is_open or by_a_layer or is_read or name in reach.stored_names or name in reach.strings

    return is_ours


def _may_be_written(watch: Watch, reach: Reach, writes: bool) -> bool:
    """Tell whether the functions may have changed a target that is watched as a whole."""
    if isinstance(watch, contents.VersionWatch):  # Batch and spectral normalisation write to their buffers.
        held = (each for space in reach.opaque_spaces.values() for each in list(space.values()))
        by_a_layer = "batch_norm" in reach.names or any(each is watch.target for each in held)
        return writes or (by_a_layer and not isinstance(watch.target, nn.Parameter))
    is_data = isinstance(watch, contents.ArrayWatch | contents.ChecksumWatch | contents.FrameWatch | contents.CopyWatch)
    return writes or not (is_data or type(watch.target) is list)


def _has_only_grown(watch: Watch) -> bool:
    return type(watch.target) is list and list(map(id, watch.target[: len(watch.saved)])) == list(map(id, watch.saved))
