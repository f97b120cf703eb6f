"""This module times functions, and makes the measurements that need a process of their own."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

ROOT = Path(__file__).parents[2]


def seconds(function):
    began = time.perf_counter()
    function()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - began


def best_of(functions, rounds=5, patience=4.0):
    """Return each function's shortest warm time in seconds.

    The functions are run in rotation, so that a busy spell on the machine slows all alike. A function drops out once it
    has used `patience` seconds.
    """
    first = {name: seconds(function) for name, function in functions.items()}
    times = {name: [] for name in functions}
    for repeat in range(rounds):
        for name, function in functions.items():
            if not repeat or sum(times[name]) < patience:
                time.sleep(0.05)  # This lets the last library's threads stop spinning.
                times[name] += [seconds(function) for _ in range(3 if min(times[name] or [first[name]]) < 0.3 else 1)]
    return {name: min(values) for name, values in times.items()}


def ratio(first, second, patience=6.0):
    """Return the median ratio of two functions' times over pairs of runs.

    Pairs resolve a difference of a few percent, which the best times do not.
    """
    first(), second()
    ratios, began = [], time.perf_counter()
    while len(ratios) < 10 or time.perf_counter() - began < patience:
        ratios += [seconds(first) / seconds(second), 1 / (seconds(second) / seconds(first))]
    return statistics.median(ratios)


def peak(device):
    """Return the most bytes that this process has held. `getrusage` is avoided, since it counts the parent's peak."""
    if device != "cpu":
        return torch.cuda.max_memory_allocated()
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def in_new_process(code, env=None):
    """Run Python code in a new process, and return the last number that it prints."""
    result = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code], env=env, capture_output=True, text=True, check=True
    )
    return float(result.stdout.split()[-1])


def with_empty_caches(script, *arguments, **environment):
    """Run a script in a new process whose compilers have empty caches, and return the numbers on its last line."""
    with tempfile.TemporaryDirectory() as folder:
        places = {"PYTHONPATH": str(ROOT), "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        places |= dict.fromkeys(("TAMED_TORCH_CACHE", "NUMBA_CACHE_DIR", "TORCHINDUCTOR_CACHE_DIR"), f"{folder}/cache")
        command = [sys.executable, "-W", "ignore", script, *map(str, arguments)]
        result = subprocess.run(
            command, env=os.environ | places | environment, capture_output=True, text=True, check=True
        )
    return [float(word) for word in result.stdout.splitlines()[-1].split()]
