"""This module parses the command line, runs a command, and reports any failure in one line."""

import argparse
import contextlib
import dataclasses
import io
import json
import os
import re
import signal
import sys
import typing
import warnings
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentError, ArgumentParser

from tamed_torch import __version__
from tamed_torch.cli.compare import compare
from tamed_torch.cli.config import flags_from
from tamed_torch.cli.estimate import estimate
from tamed_torch.cli.fit import fit
from tamed_torch.cli.sample import sample
from tamed_torch.cli.simulate import simulate

# Each parameter of a command is a dataclass, and each of its fields is a flag. Their docstrings are the help.
COMMANDS: dict[str, Callable[..., None]] = {
    command.__name__: command for command in (simulate, sample, estimate, fit, compare)
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    The status is 0 for success, 2 for flags that cannot be parsed and 1 for any other error. As in a shell, it is 130
    after an interrupt and 141 if the reader of the output has gone.
    """
    name, *flags = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help", "--version"):
        listing = "".join(f"\n  {name:10}{command.__doc__}" for name, command in COMMANDS.items())
        usage = f"usage: tamed-torch COMMAND [--config FILE.yaml] [flags]\n{listing}\n\nCOMMAND --help lists its flags."
        print(__version__ if name == "--version" else usage)
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A terminal may lack a letter of a column's name.
    # SIGTERM then unwinds as Ctrl-C does, which saves a checkpoint and removes half-written files.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            _run(name, flags)
        sys.stdout.flush()
    except BrokenPipeError:  # Whoever read the output has seen enough, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes once more as it ends.
        return 141
    except KeyboardInterrupt:
        _report("stopped", "interrupted")
        return 130
    except Exception as error:
        if os.environ.get("TAMED_TORCH_TRACEBACK"):
            raise
        kind = "" if isinstance(error, ValueError | OSError | ArgumentError) else f"{type(error).__name__}: "
        _report("error", "; ".join([f"{kind}{error}", *getattr(error, "__notes__", ())]))
        return 2 if isinstance(error, ArgumentError) else 1
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0


def _report(kind: str, message: object) -> None:
    """Print a message to standard error as one line."""
    with contextlib.suppress(OSError):  # A warning that nobody reads any more must not end the work.
        print(f"tamed-torch: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _run(name: str, flags: list[str]) -> None:
    """Build the parser of the command `name` from its dataclasses, and call the command. Flags override configs."""
    if name not in COMMANDS:
        raise ValueError(f"the command must be one of {', '.join(COMMANDS)}, but got {name!r}")
    command = COMMANDS[name]
    groups = [kind for parameter, kind in typing.get_type_hints(command).items() if parameter != "return"]
    types = {field.name: str(field.type) for group in groups for field in dataclasses.fields(group)}
    subject = "file" if "file" in types else "model"
    usage = f"%(prog)s [{subject.upper()}] [--config FILE.yaml] [flags]"
    parser = ArgumentParser(f"tamed-torch {name}", usage, command.__doc__, exit_on_error=False, allow_abbrev=False)
    parser.add_argument("--config", help="A YAML file with these flags as its keys. Flags override it.")
    for group in groups:
        parser.add_class_arguments(group)
    flags = _normalise_flags(flags, types, subject)
    if flags == ["--help"]:
        _simplify_help(parser, types)
    configs = [Path(flag.removeprefix("--config=")) for flag in flags if flag.startswith("--config=")]
    from_files = [flag for path in configs for flag in _normalise_flags(flags_from(path, types), types, subject)]
    values = parser.parse_args([*from_files, *flags])
    command(*(group(**{field.name: values[field.name] for field in dataclasses.fields(group)}) for group in groups))


def _simplify_help(parser: argparse.ArgumentParser, types: dict[str, str]) -> None:
    """Show each flag's choices and default in place of its Python type, and hide `--flag+`, which we refuse."""
    parser.formatter_class = argparse.HelpFormatter
    for action in parser._actions:
        action.option_strings = [flag for flag in action.option_strings if not flag.endswith("+")]
        if "Literal" in (kind := types.get(action.dest, "")):
            action.metavar = "{" + ",".join(re.findall(r"'(.+?)'", kind)) + "}"
        if action.default not in (None, argparse.SUPPRESS):
            action.help = f"{action.help} The default is {str(action.default).lower().strip('[]')}."


def _normalise_flags(words: Sequence[str], types: dict[str, str], subject: str) -> list[str]:
    """Rewrite the command line so that every flag has the form `--name=value`.

    People also write a switch without a value, a list as `a,b` or `a b`, and one bare word, which is the value of the
    flag `subject`. `types` gives the type of each flag as text.
    """
    flags, rest, bare = [], list(words), None
    while rest:
        word = rest.pop(0)
        if word in ("-h", "--help"):
            return ["--help"]
        if not word.startswith("--"):
            if bare is not None:
                raise ArgumentError(None, f"give one {subject}, but got {bare!r} and {word!r}; see --help")
            bare = word
        name, equals, value = word[2:].partition("=") if word.startswith("--") else (subject, "=", word)
        name = name.replace("-", "_")
        if name not in types and name != "config":
            raise ArgumentError(None, f"unknown flag {word.partition('=')[0]}; see --help")
        kind = types.get(name, "")
        values: list[Any] = [value] if equals else []
        while rest and not equals and not rest[0].startswith("--") and (not values or "list" in kind):
            if "bool" in kind and rest[0].lower() not in ("true", "false", "yes", "no"):
                break
            values.append(rest.pop(0))
        if not values and "bool" not in kind:
            raise ArgumentError(None, f"--{name} needs a value")
        if "list" in kind:
            values = [_as_list(values, are_names=name == "columns")]
        if kind in (str(int), str(int | None)):
            values = [_expand_exponent(values[0])]
        flags.append(f"--{name}={values[0] if values else 'true'}")
    return flags


def _as_list(words: list[str], are_names: bool) -> str:
    """Return the words of a list flag as one YAML list.

    A name may hold brackets, as `[Ca2+] (nM)` does, so the words are a list already only if all of them parse as one.
    A lone name such as `[Ca2+]` keeps its brackets, since only the table can show whether they belong to it.
    """
    text = " ".join(words).strip()
    if text.startswith("[") and text.endswith("]") and not (are_names and re.fullmatch(r"""\[[^,"']+\]""", text)):
        with contextlib.suppress(yaml.YAMLError):
            root = yaml.compose(text)
            if isinstance(root, yaml.SequenceNode) and all(isinstance(item, yaml.ScalarNode) for item in root.value):
                return json.dumps([item.value for item in root.value], ensure_ascii=False) if are_names else text
    # A comma inside brackets is part of a name, as in "flow (l/s, mean)".
    divided = re.sub(r"\([^()\0]*\)|\[[^][\0]*\]|(,)", lambda match: "\0" if match[1] else match[0], "\0".join(words))
    return json.dumps([item.strip() for item in divided.split("\0")], ensure_ascii=False)


def _expand_exponent(text: str) -> str:
    """Write a count such as 1e6 in digits. The conversion is exact, since a float would change a long seed."""
    is_whole = re.fullmatch(r"\d+(\.\d*)?[eE]\+?\d{1,3}", text) and Fraction(text).denominator == 1
    return str(Fraction(text)) if is_whole else text
