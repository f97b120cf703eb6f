"""This module binds the few functions of NVIDIA's driver that load and launch a kernel."""

import ctypes
import functools
import sys
from ctypes import c_char_p, c_int, c_uint, c_void_p
from typing import Any

from tamed_torch.support.errors import KernelError

# These are the types of the parameters. Every function returns a status.
SIGNATURES: dict[str, list[Any]] = {
    "cuInit": [c_uint],
    "cuGetErrorName": [c_int, ctypes.POINTER(c_char_p)],
    "cuDeviceGet": [ctypes.POINTER(c_int), c_int],
    "cuDeviceGetAttribute": [ctypes.POINTER(c_int), c_int, c_int],
    "cuDevicePrimaryCtxRetain": [ctypes.POINTER(c_void_p), c_int],
    "cuCtxPushCurrent_v2": [c_void_p],
    "cuCtxPopCurrent_v2": [ctypes.POINTER(c_void_p)],
    "cuModuleLoadData": [ctypes.POINTER(c_void_p), c_void_p],
    "cuModuleGetFunction": [ctypes.POINTER(c_void_p), c_void_p, c_char_p],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, c_void_p, c_void_p],
}
# These are members of `CUdevice_attribute`.
ATTRIBUTES = {"MULTIPROCESSOR_COUNT": 16, "KERNEL_EXEC_TIMEOUT": 17, "SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO": 87}


def attribute(device: int, name: str) -> int:
    return get("cuDeviceGetAttribute", ATTRIBUTES[name], device)


def call(name: str, *arguments: Any) -> None:
    """Call a function of the driver, and raise `KernelError` if it fails."""
    functions = _functions()
    if status := functions[name](*arguments):
        functions["cuGetErrorName"](status, ctypes.byref(text := c_char_p()))
        raise KernelError(f"{name} failed with {text.value.decode() if text.value else status}")


def get(name: str, *arguments: Any) -> Any:
    """Call a function of the driver, and return the result that it writes through its first parameter."""
    result = SIGNATURES[name][0]._type_()
    call(name, ctypes.byref(result), *arguments)
    return result.value


@functools.cache
def _functions() -> dict[str, Any]:
    try:
        library = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        return {name: ctypes.CFUNCTYPE(c_int, *types)((name, library)) for name, types in SIGNATURES.items()}
    except (OSError, AttributeError) as error:
        raise KernelError(f"NVIDIA's driver could not be loaded ({error})") from error
