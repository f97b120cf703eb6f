"""A stand-in for the CUDA driver, which executes NVRTC's PTX on the host and on CPU tensors. See `tests/ptx`."""

import ctypes
import functools
import tempfile
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch

from tamed_torch.compiler.backend import arguments, cuda, driver, nvrtc
from tamed_torch.engines import costs, fused
from tests.helpers import needs_nvrtc
from tests.ptx.machine import Buffer, Module

STREAM, PRIMARY_CONTEXT, HANDLES = 5 << 40, 6 << 40, 7 << 40  # Beyond 32 bits, as real pointers are.
OUT_OF_RESOURCES = 701
ERROR_NAMES = {OUT_OF_RESOURCES: b"CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES"}
SERVER_CARD = {"MULTIPROCESSOR_COUNT": 108, "KERNEL_EXEC_TIMEOUT": 0, "SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO": 2}

_ptx, _module = functools.cache(nvrtc.compile_ptx), functools.cache(Module)
_recommendation, _pack = costs.recommendation, arguments.Struct.pack


class Driver:
    """Is called through the real signatures, and holds the caller to the rules on contexts.

    `launches` has the `Counts` of each launch. Launches take turns to run their threads forwards and backwards.
    """

    def __init__(self, attributes):
        self.attributes = {driver.ATTRIBUTES[name]: value for name, value in attributes.items()}
        self.modules, self.launches, self.launch_status = [], [], 0
        self.functions = {
            name: self._through_c(getattr(self, name), types) for name, types in driver.SIGNATURES.items()
        }
        self._of_thread = threading.local()

    @property
    def contexts(self):
        return vars(self._of_thread).setdefault("contexts", [])

    @staticmethod
    def _through_c(method, types):
        errors = []  # No exception gets out of a callback, and a status could be mistaken for a reason to fall back.

        @ctypes.CFUNCTYPE(ctypes.c_int, *types)
        def callback(*given):
            try:
                return method(*given) or 0
            except BaseException as error:
                errors.append(error)
                return 0

        def call(*given):
            status = callback(*given)
            if errors:
                raise errors.pop()
            return status

        return call

    def pack(self, struct, values, ports=()):
        """Pack a launch's arguments, and note which tensors it may reach."""
        given = [Buffer(name, values.get(name), "const" not in kind) for name, kind in struct.fields.items()]
        given += [Buffer(f"port {number}", port) for number, port in enumerate(ports)]
        self._of_thread.buffers = [each for each in given if isinstance(each.tensor, torch.Tensor)]
        for each in self._of_thread.buffers:
            if each.name in ("arena", "out"):  # A GPU's allocator hands out memory that has been used.
                each.tensor.fill_(torch.nan)
        return _pack(struct, values, ports)

    def cuInit(self, flags):
        assert flags == 0

    def cuGetErrorName(self, status, name):
        name[0] = ERROR_NAMES[status]

    def cuDeviceGet(self, device, ordinal):
        device[0] = ordinal

    def cuDeviceGetAttribute(self, value, attribute, device):
        value[0] = self.attributes[attribute]

    def cuDevicePrimaryCtxRetain(self, context, device):
        context[0] = PRIMARY_CONTEXT + device

    def cuCtxPushCurrent_v2(self, context):
        self.contexts.append(context)

    def cuCtxPopCurrent_v2(self, context):
        context[0] = self.contexts.pop()

    def cuModuleLoadData(self, module, image):
        assert self.contexts == [PRIMARY_CONTEXT]
        module[0] = HANDLES + len(self.modules)
        self.modules.append(_module(ctypes.string_at(image).decode()))

    def cuModuleGetFunction(self, function, module, name):
        assert f".entry {name.decode()}(" in self.modules[module - HANDLES].ptx
        function[0] = module

    def cuLaunchKernel(self, function, *arguments):
        blocks, *other_blocks, threads = arguments[:4]
        *other_threads, shared_bytes, stream, parameters, extra = arguments[4:]
        assert self.contexts == [PRIMARY_CONTEXT] and (stream, shared_bytes, extra) == (STREAM, 0, None)
        assert other_blocks == other_threads == [1, 1]
        if not self.launch_status:
            module, is_reversed = self.modules[function - HANDLES], len(self.launches) % 2
            struct = ctypes.string_at(ctypes.c_void_p.from_address(parameters).value, module.parameter_bytes)
            words, buffers = np.frombuffer(struct, np.uint64), vars(self._of_thread).pop("buffers")
            self.launches.append(module.launch(blocks, threads, words, buffers, is_reversed))
        return self.launch_status


def install(monkeypatch, blocks=False, edit=lambda source: source, card=SERVER_CARD):
    """Send every later kernel through NVRTC and the stand-in, after `edit` has changed its source.

    `blocks` says whether a block carries each path. With None, the cost model for CUDA chooses, as it does the engine.
    """
    needs_nvrtc()
    stand_in, folder = Driver(card), tempfile.TemporaryDirectory()

    def fetch(key, suffix, build):  # PTX must stay out of the user's cache of cubins.
        path = Path(folder.name) / "image"
        path.write_bytes(build())
        return path

    def compiled(source, architecture):
        return _ptx(edit(source), architecture).encode() + b"\0", ""

    def recommendation(program, calls, dtype, is_cuda):
        return _recommendation(program, calls, dtype, True) if blocks is None else costs.Recommendation(blocks, None)

    monkeypatch.setattr(driver, "_functions", lambda: stand_in.functions)
    monkeypatch.setattr(arguments.Struct, "pack", lambda *given: stand_in.pack(*given))
    monkeypatch.setattr(cuda, "cache", SimpleNamespace(fetch=fetch))
    monkeypatch.setattr(cuda, "nvrtc", SimpleNamespace(compile_cubin=compiled, version=tuple, OPTIONS=()))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda index: SimpleNamespace(cuda_stream=STREAM))
    target = cuda.Cuda(0, 80)
    monkeypatch.setattr(costs, "recommendation", recommendation)
    monkeypatch.setattr(fused, "target_for", lambda device: target)
    return SimpleNamespace(driver=stand_in, target=target)
