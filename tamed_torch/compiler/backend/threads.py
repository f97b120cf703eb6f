"""This module runs a CPU kernel on several threads. Kernels share out their own work, so no compiler needs OpenMP."""

import contextlib
import ctypes
import functools
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

_has_launched = _is_forked = False


def launch(run: Any, words: np.ndarray, workers: int) -> None:
    """Call `run` with the address of `words` on up to `workers` threads, and wait for them."""
    global _has_launched
    address, _has_launched = ctypes.c_void_p(words.ctypes.data), True
    if workers == 1:
        run(address)
    elif not _is_forked and (parallel := _openmp()) is not None:
        parallel(run, address, workers, 0)
    else:
        helpers = [_pool().submit(run, address) for _ in range(workers - 1)]
        try:
            run(address)
        finally:  # No helper may outlive the memory that it was given.
            for helper in helpers:
                if not helper.cancel():
                    helper.result()


@contextlib.contextmanager
def safe_after_a_fork() -> Iterator[None]:
    """Keep torch on one thread in a forked child, where its OpenMP would wait for threads that are gone."""
    count = torch.get_num_threads()
    if is_limited := _is_forked and count > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if is_limited:
            torch.set_num_threads(count)


@functools.cache
def _openmp() -> Any:
    """Return the function that runs work on torch's OpenMP threads, or None if there is none.

    Those threads spin for a while after each operation, so any other threads would have to wait for a core.
    """
    try:
        return ctypes.CDLL(None).GOMP_parallel
    except (AttributeError, OSError, TypeError):
        return None


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "tamed_torch")


def _after_a_fork() -> None:
    """Stop using the parent's threads. The child has none of them, and OpenMP would wait for them for ever."""
    global _is_forked
    _is_forked = True
    _pool.cache_clear()
    if _has_launched:
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_a_fork)
