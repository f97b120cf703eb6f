"""Writes files atomically, and reads and writes the versioned safetensors files that hold models and results."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor

from tamed_torch.support.safetensors_reader import FormatError, bytes_of, read_body, read_header
from tamed_torch.support.scratch import folder_beside

PathLike = str | os.PathLike[str]

# These are the newest versions. A file takes the oldest one that can hold it, so that earlier releases open it too.
VERSIONS = {"model": 6, "draws": 3, "paths": 1}


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only once it is written in full."""
    with _scratch_file(Path(path)) as scratch:
        mode = scratch.stat().st_mode  # The umask itself cannot be read without changing it for every thread.
        yield scratch
        with contextlib.suppress(OSError):  # Some file systems have no permissions.
            scratch.chmod(mode)  # safetensors puts a private file in its place.
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)


def check_writable(path: PathLike) -> None:
    """Raise now what a later write to `path` would raise. Only a trial tells, as permissions are one cause of many."""
    with _scratch_file(Path(path)) as scratch:
        try:
            scratch.write_bytes(b"\0")
        except OSError as error:
            raise type(error)(f"cannot write {path}: {error.strerror}; choose another folder") from error


@contextlib.contextmanager
def _scratch_file(target: Path) -> Iterator[Path]:
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: the folder {target.parent} does not exist")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {target}: it is a folder; name a file, or move the folder away")
    with folder_beside(target) as folder:
        (folder / target.name).touch()
        yield folder / target.name


def write_text(path: PathLike, text: str) -> None:
    """Write `text` to `path` atomically, in UTF-8."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_tensors(
    path: PathLike, kind: str, tensors: Mapping[str, Tensor], settings: Mapping[str, Any], version: int = 1
) -> None:
    """Write `tensors` and the JSON `settings` to `path` atomically, with a checksum, as a file of this `kind`."""
    stored: dict[str, Tensor] = {}
    seen = set()
    for name, tensor in tensors.items():
        tensor = tensor.detach().cpu().resolve_conj().resolve_neg().contiguous()
        memory = tensor.untyped_storage().data_ptr()
        stored[name] = tensor.clone() if memory in seen else tensor  # safetensors refuses tied weights.
        seen.add(memory)
    text = json.dumps(settings, default=_as_json)
    header = {"format": f"tamed_torch.{kind}", "version": str(version), "settings": text}
    with replacing(path) as scratch:
        try:
            save_file(stored, scratch, {**header, "sha256": _digest(stored, text)})
        except SafetensorError as error:
            raise OSError(f"cannot write {path}: {error}") from error


def read_tensors(path: PathLike, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return the tensors and the settings. Nothing that happens to the file later can change them."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with Path(path).open("rb") as file:
            header, entries = read_header(file)
            _check_kind(path, header, kind)
            tensors = read_body(file, entries)
    except FormatError as error:
        raise ValueError(f"{path} is damaged, or is no tamed_torch {kind} file ({error})") from error
    if header.get("sha256") != _digest(tensors, header.get("settings", "")):
        raise ValueError(f"{path} is damaged: its contents do not match its checksum; restore it from a copy")
    return tensors, json.loads(header["settings"])


def _as_json(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray | Tensor):
        return value.tolist()
    raise TypeError(f"cannot save a {type(value).__name__} among the settings; use numbers, strings, lists and dicts")


def _check_kind(path: PathLike, header: Mapping[str, str], kind: str) -> None:
    if header.get("format") != f"tamed_torch.{kind}":
        raise ValueError(f"{path} holds {header.get('format', 'other data')!r}, not 'tamed_torch.{kind}'")
    if header.get("version") not in [str(version + 1) for version in range(VERSIONS[kind])]:
        raise ValueError(
            f"{path} has format version {header.get('version')}, but this release reads up to version "
            f"{VERSIONS[kind]}; upgrade tamed_torch"
        )


def _digest(tensors: Mapping[str, Tensor], settings: str) -> str:
    digest = hashlib.sha256(settings.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(bytes_of(tensor))
    return digest.hexdigest()
