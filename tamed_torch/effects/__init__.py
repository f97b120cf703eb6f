"""Finds the side effects of the user's functions and undoes them, so that only pure functions are optimised.

The package uses these terms, each with one meaning.

- An *effect* is anything that a call does besides returning its value, such as adding to a counter or printing. An
  effect is *vital* if results or gradients may depend on it, so that even `engine="fused"` may not skip it.
- The *reach* of some functions is the set of objects that they can get at, as in a garbage collector's reachability.
- Code *mentions* a name if its bytecode loads that name. *Trusted* code is that of Python, torch and a few other
  libraries. The search for the reach does not read trusted code.
- *Foreign* code is compiled code from outside the trusted libraries, such as a C extension or a library that ctypes
  has loaded. Its state can be neither compared nor restored, so it counts as an iterator.
- A *watch* is like a debugger's watchpoint. It saves the state of one object, its *target*, and can later tell whether
  that state has changed, and restore it. A *reference watch* is one whose target holds other objects.
- A *snapshot* has a watch on everything in a reach. A *watcher* takes snapshots of a fixed set of functions.
- A *slot* is one entry of a reference watch's target, such as an attribute, a closure variable or an item of a list.
  A slot is *scratch* space if each call writes the slot before reading it, so that it carries no state between calls.
- A *memo* is a function that is memoised by `functools.lru_cache` with a limit on its size.
"""
