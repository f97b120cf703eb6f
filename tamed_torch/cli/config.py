"""This module translates a YAML config into the flags that it stands for."""

import difflib
import json
from collections.abc import Collection, Iterator
from pathlib import Path

import yaml

from tamed_torch.tables.source import decode

_MOST_BYTES = 65_536  # A judgement: far more than any config needs, and little enough to parse at once.
_VERSION = "1"
_PATH_KEYS = ("model", "data", "file", "phi", "drift", "noise")


def flags_from(path: Path, known: Collection[str]) -> list[str]:
    """Return a config's entries as `--name=value` flags. Each key must be among the `known` flags.

    Values stay text until the flags' parser reads them, so `1e-3` and `no` mean what they mean on the command line.
    """
    if not path.is_file():
        raise FileNotFoundError(f"there is no config file {path}")
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} has {path.stat().st_size:,} bytes, but a config may have {_MOST_BYTES:,}")
    flags, seen = [], set()
    for key, value, line in _entries(path, decode(path, path.read_bytes()).replace("\t", "  ").replace("\u00a0", " ")):
        name = key.replace("-", "_")
        if name in seen:
            raise ValueError(f"{path}, line {line}: the key {key!r} is there twice")
        seen.add(name)
        if name == "version":
            if value != _VERSION:
                raise ValueError(f"{path} has version {value}, but this release reads version {_VERSION}")
        elif name not in known:
            close = difflib.get_close_matches(name.lower(), known, 1)
            hint = f"did you mean {close[0]!r}?" if close else "see --help"
            raise ValueError(f"{path}, line {line}: unknown key {key!r}; {hint}")
        elif isinstance(value, list):
            flags.append(f"--{name}={json.dumps(value, ensure_ascii=False)}")
        elif not value:
            raise ValueError(f"{path}, line {line}: the key {key!r} has no value; give one, or remove the line")
        else:
            flags.append(f"--{name}={_resolve_path(path, value) if name in _PATH_KEYS else value}")
    return flags


def _entries(path: Path, text: str) -> Iterator[tuple[str, str | list[str], int]]:
    """Yield the key, the value and the line number of each entry. Refuse a config that is not a flat mapping."""
    try:
        depth = 0
        for event in yaml.parse(text):  # Events come one by one, so nesting and aliases are refused before they expand.
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            is_nested = depth > 2 or (depth == 2 and isinstance(event, yaml.MappingStartEvent))
            if is_nested or isinstance(event, yaml.AliasEvent):
                raise ValueError(
                    f"{path} is nested or has aliases; a config is flat, with a value or a list for each key"
                )
        root = yaml.compose(text)
    except yaml.YAMLError as error:
        raise ValueError(
            f"{path} is not valid YAML: {error}; put quotes around a value with brackets or a colon"
        ) from None
    if not isinstance(root, yaml.MappingNode):
        raise ValueError(f"{path} must hold lines of the form 'key: value'")
    for key, node in root.value:
        value = [item.value for item in node.value] if isinstance(node.value, list) else node.value
        yield str(key.value), value, key.start_mark.line + 1


def _resolve_path(config: Path, value: str) -> str:
    """Return the path of the file beside the config if there is such a file, and otherwise `value` unchanged."""
    return str(config.parent / value) if (config.parent / value.rsplit(":", 1)[0]).is_file() else value
