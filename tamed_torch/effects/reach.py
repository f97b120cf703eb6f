"""Finds the objects that a call of some functions can change, without calling the functions.

From a function the search goes to its closure, its defaults and the globals that it mentions. From an object it goes
only to those attributes that some function found so far mentions. So a LightningModule's method does not lead to the
trainer's iterators.
"""

import random
from collections.abc import Iterable
from types import CodeType

import numpy as np
import torch
from torch.nn.utils import parametrize

from tamed_torch.effects.code import may_have_effect, mentions
from tamed_torch.effects.search import Search
from tamed_torch.effects.visitors import add_hooks, visitor_for
from tamed_torch.effects.watches import DictWatch, EntriesWatch
from tamed_torch.support import torch_internals

# Code that mentions one of these may draw from a global generator. The last two are SciPy's and pandas' methods.
_DRAWING_NAMES = {"random", "rvs", "sample"}


class Reach(Search):
    """A finished search from `roots`, which are the user's functions or modules."""

    def __init__(self, roots: Iterable[object]) -> None:
        super().__init__()
        self.add(roots, "it")
        add_hooks(self, torch_internals.global_hooks(torch_internals.FORWARD_HOOKS))
        self.backward_hooks += torch_internals.global_hooks(torch_internals.BACKWARD_HOOKS)
        self.references.append(EntriesWatch(vars(parametrize), keys=torch_internals.PARAMETRIZE_GLOBALS))
        if (cache := torch_internals.parametrize_cache()) is not None:
            self.references.append(DictWatch(cache, "parametrize.cached()"))
        self._visit_pending()
        while self.postponed and self._may_change_data():
            self.add(*self.postponed.pop())
            self._visit_pending()
        self.references += [EntriesWatch(space, keys=tuple(self.names)) for space in self.python_modules]
        if not self.names.isdisjoint(_DRAWING_NAMES):
            self.add([random.random], "random")
            self.add([np.random.rand], "numpy.random")
            self._visit_pending()
        has_custom_functions = any(issubclass(kind, torch.autograd.Function) for kind in self.classes)
        # No snapshot could show such an effect in time, since it happens only after the solve has returned.
        self.has_impure_backward = has_custom_functions and any(map(may_have_effect, self._backward_code()))

    @property
    def has_weights(self) -> bool:
        """Return whether some tensor in the reach requires a gradient."""
        return any(tensor.requires_grad for tensor, _ in self.tensors)

    @property
    def has_backward_hooks(self) -> bool:
        """Return whether the backward pass runs a module's hook, or a custom `backward` that may have an effect."""
        return self.has_impure_backward or any(self.backward_hooks)

    @property
    def is_irreversible(self) -> bool:
        """Return whether a call may advance an iterator, run foreign code or initialise a lazy module."""
        return bool(self.iterators) or self.has_lazy_modules

    def _visit_pending(self) -> None:
        """Visit objects until the code that has been found leads to no new ones."""
        while self.pending:
            while self.pending:
                value, label = self.pending.pop()
                visitor_for(type(value))(self, value, label)  # type: ignore[arg-type]
            for space, usable_keys in self.namespaces:
                self.add_entries(space, usable_keys(space))

    def _may_change_data(self) -> bool:
        """Return whether a call might change an item of a long container, or draw from a generator inside one."""
        # A random generator at one end of the container suggests others in the middle, and a draw looks like no write.
        return bool(self.contents) or any(may_have_effect(code) for code, _ in self.functions)

    def _backward_code(self) -> set[CodeType]:
        """Return the code of the custom `backward` methods, and of the functions that they lead to by name."""
        names = {"backward", "vjp", "__call__"}
        found: set[CodeType] = set()
        while new := {code for code, label in self.functions if label in names or code.co_name in names} - found:
            found |= new
            for code in new:
                names.update(mentions(code).attributes, mentions(code).globals, code.co_freevars)
        return found
