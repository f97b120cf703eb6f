"""Finds the system's C++ compiler, and runs it within a time limit."""

import contextlib
import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence

import psutil

from tamed_torch.support.errors import KernelError

MOST_SECONDS = 120.0


def find(setting: str, search_path: str) -> list[str]:
    """`setting` is CXX: a program, whatever its name holds, or a command with arguments."""
    if not setting.strip():
        for name in ("c++", "g++", "clang++"):
            if program := shutil.which(name, path=search_path):
                return [program]
        raise KernelError("no C++ compiler was found; install g++ or clang++, or set CXX")
    if shutil.which(setting, path=search_path):
        return [setting]
    try:
        return shlex.split(setting, posix=os.name == "posix")
    except ValueError:  # An apostrophe that is part of a name.
        return setting.split()


def run(command: Sequence[str], source: str) -> str:
    name, pipe = f"the C++ compiler {command[0]}", subprocess.PIPE
    try:
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True, errors="replace")
    except OSError as error:
        raise KernelError(f"{name} could not be run ({error.strerror})") from error
    with process:
        try:
            output, messages = process.communicate(source, MOST_SECONDS)
        except subprocess.TimeoutExpired:
            raise KernelError(f"{name} did not finish within {MOST_SECONDS:g} s") from None
        finally:
            if process.poll() is None:
                _kill_with_children(process.pid)
    if process.returncode:
        lines = messages.splitlines()
        cause = next((line for line in lines if "error" in line), lines[-1] if lines else "no message")
        raise KernelError(f"{name} failed ({cause[:300]})")
    return output


def _kill_with_children(pid: int) -> None:
    """g++ only drives other programs, which would run on without it."""
    with contextlib.suppress(psutil.NoSuchProcess):
        driver = psutil.Process(pid)
        for process in (*driver.children(recursive=True), driver):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
