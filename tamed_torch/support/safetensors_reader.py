"""Reads a safetensors file into memory of its own.

The safetensors package either maps the file, so that a later write changes the tensors and a truncation ends the
process, or holds two copies of it.
"""

import json
import os
from io import BufferedReader
from typing import Any

import torch
from torch import Tensor

from tamed_torch.support import checks

DTYPES = {
    "BOOL": torch.bool,
    "U8": torch.uint8,
    "U16": torch.uint16,
    "U32": torch.uint32,
    "U64": torch.uint64,
    "I8": torch.int8,
    "I16": torch.int16,
    "I32": torch.int32,
    "I64": torch.int64,
    "F8_E4M3": torch.float8_e4m3fn,
    "F8_E4M3FNUZ": torch.float8_e4m3fnuz,
    "F8_E5M2": torch.float8_e5m2,
    "F8_E5M2FNUZ": torch.float8_e5m2fnuz,
    "F8_E8M0": torch.float8_e8m0fnu,
    "F16": torch.float16,
    "BF16": torch.bfloat16,
    "F32": torch.float32,
    "F64": torch.float64,
    "C64": torch.complex64,
}
_LONGEST_HEADER = 100_000_000  # This is the format's own limit, in bytes.


class FormatError(Exception):
    """The file does not follow the format."""


def read_header(file: BufferedReader) -> tuple[dict[str, str], dict[str, Any]]:
    """Return the metadata and an entry for each tensor, and leave `file` at the first tensor."""
    length = int.from_bytes(file.read(8), "little")
    if length > min(_LONGEST_HEADER, os.fstat(file.fileno()).st_size - 8):
        raise FormatError("it has no complete header")
    try:
        entries = json.loads(file.read(length))
        metadata = entries.pop("__metadata__", None) or {}
        return {key: str(value) for key, value in metadata.items()}, entries
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise FormatError("its header cannot be read") from None


def read_body(file: BufferedReader, entries: dict[str, Any]) -> dict[str, Tensor]:
    """Return the tensors that follow the header."""
    try:
        ordered = sorted(entries.items(), key=lambda item: item[1]["data_offsets"])
        # Meta tensors allocate nothing until their sizes have matched the file's.
        plans = {name: torch.empty(e["shape"], dtype=DTYPES[e["dtype"]], device="meta") for name, e in ordered}
    except (KeyError, TypeError, RuntimeError):
        raise FormatError("its list of tensors cannot be read") from None
    needed, present = sum(plan.nbytes for plan in plans.values()), os.fstat(file.fileno()).st_size - file.tell()
    if needed != present:
        raise FormatError(f"its tensors need {needed:,} bytes, but it has {present:,}")
    byte = torch.empty(0, dtype=torch.uint8, device="cpu")
    checks.fits_in_memory(f"loading {file.name}", needed, byte, "free some, or use a larger machine")
    tensors = {name: torch.empty(plan.shape, dtype=plan.dtype, device="cpu") for name, plan in plans.items()}
    for tensor in tensors.values():
        if file.readinto(bytes_of(tensor)) != tensor.nbytes:
            raise FormatError("it was cut short while it was read")
    return dict(sorted(tensors.items()))


def bytes_of(tensor: Tensor) -> memoryview:
    """Return the memory of a contiguous tensor on the host."""
    if not tensor.numel():
        return memoryview(bytearray())
    # A single element is contiguous at any stride, but a view as bytes needs a stride of 1.
    return tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8).numpy().data
