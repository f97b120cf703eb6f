"""This module calls NVRTC, the CUDA compiler that a CUDA build of torch brings. Through ctypes, any version will do."""

import contextlib
import ctypes
import functools
import importlib.util
import re
import sys
from pathlib import Path

import torch

from tamed_torch.support.errors import KernelError

OPTIONS = ("--std=c++17", "--fmad=false", "--ptxas-options=-v")
_NAME = re.compile(r"(?:libnvrtc\.so\.|nvrtc64_)(\d\d)(?:0_0\.dll)?")


def version() -> tuple[int, int]:
    major, minor = ctypes.c_int(), ctypes.c_int()
    _call("nvrtcVersion", ctypes.byref(major), ctypes.byref(minor))
    return major.value, minor.value


def architectures() -> list[int]:
    """Return the compute capabilities that this NVRTC can build for, such as 80 for sm_80."""
    count = ctypes.c_int()
    _call("nvrtcGetNumSupportedArchs", ctypes.byref(count))
    _call("nvrtcGetSupportedArchs", found := (ctypes.c_int * count.value)())
    return list(found)


def compile_cubin(source: str, architecture: int) -> tuple[bytes, str]:
    """Return the machine code for one architecture, and the assembler's report. This needs no GPU."""
    return _compiled(source, architecture, "nvrtcGetCUBIN")


def compile_ptx(source: str, architecture: int) -> str:
    """Return the PTX for one architecture, once the assembler has made machine code from it."""
    return _compiled(source, architecture, "nvrtcGetPTX")[0].decode().rstrip("\0")


def _compiled(source: str, architecture: int, getter: str) -> tuple[bytes, str]:
    if architecture not in (known := architectures()):
        remedy = "an older" if architecture < max(known) else "a newer"
        raise KernelError(f"NVRTC {version()[0]} cannot build for sm_{architecture}; install torch for {remedy} CUDA")
    options = [option.encode() for option in (*OPTIONS, f"--gpu-architecture=sm_{architecture}")]
    program = ctypes.c_void_p()
    _call("nvrtcCreateProgram", ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None)
    try:
        status = _library().nvrtcCompileProgram(program, len(options), (ctypes.c_char_p * len(options))(*options))
        report = _fetched(program, "nvrtcGetProgramLog").decode(errors="replace").rstrip("\0")
        if status:
            cause = next((line for line in report.splitlines() if "error" in line), f"status {status}")
            raise KernelError(f"NVRTC failed for sm_{architecture} ({cause[:300]})")
        return _fetched(program, getter), report
    finally:
        _call("nvrtcDestroyProgram", ctypes.byref(program))


def _fetched(program: ctypes.c_void_p, getter: str) -> bytes:
    """Return the bytes that one of NVRTC's getters gives, after asking for their size."""
    size = ctypes.c_size_t()
    _call(f"{getter}Size", program, ctypes.byref(size))
    _call(getter, program, buffer := ctypes.create_string_buffer(size.value))
    return buffer.raw


def _call(name: str, *arguments: object) -> None:
    if status := getattr(_library(), name)(*arguments):
        raise KernelError(f"{name} failed with status {status}")


@functools.cache
def _library() -> ctypes.CDLL:
    """Load an NVRTC of torch's own major version of CUDA, since the driver may not load a newer one's code."""
    major, wheels = (torch.version.cuda or "").partition(".")[0], importlib.util.find_spec("nvidia")
    roots = [Path(root) for root in (wheels and wheels.submodule_search_locations) or ()]
    folders = [Path(torch.__file__).parent / "lib", *(folder for root in roots for folder in root.glob("*/lib"))]
    for path in (path for folder in folders for path in sorted(folder.glob("*nvrtc*"))):
        if (match := _NAME.fullmatch(path.name)) and major in ("", match[1]):
            with contextlib.suppress(OSError):
                for builtins in path.parent.glob("*nvrtc-builtins[.6][s4]*"):  # NVRTC asks for these by name alone.
                    ctypes.CDLL(str(builtins))
                return ctypes.CDLL(str(path))
    try:
        return ctypes.CDLL(f"nvrtc64_{major}0_0.dll" if sys.platform == "win32" else f"libnvrtc.so.{major}")
    except OSError as error:
        raise KernelError(f"NVRTC was not found ({error}); install a CUDA build of torch, which brings it") from error
