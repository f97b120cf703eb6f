"""Translates a PTX module into one C function, which runs a thread until it exits or must wait for others.

Every register of every function has a slot in one array for each thread. That needs no stack, since nothing recurses.
"""

import collections
import re
import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tests.ptx.instructions import ANY, ATOMICS, UnknownInstructionError, c_type, template

SPACES = ("generic", "global", "shared", "local", "const", "param")
ALLOCATION_BIT, SHARED_BIT = 40, 24  # As in thread.h.

_OPENING = """#include "thread.h"
#include "arithmetic.h"
#define WAIT(kind, line) t->state = kind; t->resume = line; t->instructions = n; return; case line:;
#define EXIT t->state = EXITED; t->instructions = n; return;
#define LIMIT(line) if (n > t->most_instructions) t->fail(t, line, "does not end");
void kernel(Thread* t) {
register Register* R = t->registers;
register u64 n = t->instructions;
char* at; int lane; u128 sum; Register old; u32 resume = t->resume;
again: switch (resume) { case 0: goto start;
"""
_STATEMENT = re.compile(
    r"""\s*(?:(?P<ignored>\.(?:version|target|address_size)\b.*|\.pragma[^;]*;)
    |(?P<function>(?:\.(?:visible|weak)\s+)?\.(?:entry|func)\b[^;{]*[;{])
    |(?P<brace>[{}])|(?P<label>[\w$]+):(?!:)|(?P<declaration>\.[^;]*);
    |(?:@(?P<guard>!?%?\w+)\s+)?(?P<opcode>[a-z][\w.:]*)(?P<operands>[^;]*);|(?P<other>\S.*))""",
    re.VERBOSE,
)
_FUNCTION = re.compile(r".*?\.(entry|func)\s*(?:\((.*?)\))?\s*([\w$]+)\s*(?:\((.*?)\))?(.*)([;{])", re.DOTALL)
_VARIABLE = re.compile(
    r"(?:\.(?:visible|weak) )?\.(global|shared|local|const|param)\s+(?:\.align \d+\s+)?\.([subf]\d+)\s+([\w$]+)"
    r"(?:\[(\d+)\])?(?:\s*=\s*\{?([^}]*)\}?)?"
)
_MEMORY = re.compile(
    r"(?P<verb>ld|st|atom|red)(?P<modifiers>(?:\.(?:global|shared|local|const|param|nc|ca|cg|cs|v2|v4|volatile|relaxed"
    rf"|acquire|release|acq_rel|cta|gpu|sys|{'|'.join(ATOMICS)}))*){ANY}"
)
_OPERAND = re.compile(r"\{[^}]*\}|[^,\s][^,]*")
_SPECIAL = {f"%{name}.x": f"t->{name}" for name in ("tid", "ntid", "ctaid", "nctaid")} | {"%laneid": "t->tid % 32"}


class Variable(NamedTuple):
    name: str
    space: str
    size: int
    initial: bytes


class Translation(NamedTuple):
    source: str
    variables: list[Variable]  # The first is allocation number 1.
    registers: int
    has_waits: bool
    most_threads: int


@dataclass
class _Operand:
    """Formats as C, in the type that a row asks for."""

    translator: "_Translator"
    text: str
    kind: str

    def __format__(self, kind):
        return self.translator.operand(self.text, kind or self.kind)


def translate(ptx):
    return _Translator().run(re.sub(r"//.*", "", ptx))


class _Translator:
    def __init__(self):
        self.names = collections.ChainMap()  # A name has a slot, or is a `Variable`.
        self.slots = 2  # Slot 0 takes results that nobody wants, and slot 1 is the carry flag.
        self.variables, self.functions, self.labels = [], {}, set()
        self.lines, self.function, self.is_entry, self.most_threads = [], None, False, 1024
        self.uncounted, self.line = 0, 1

    def run(self, ptx):
        position = 0
        for match in _STATEMENT.finditer(ptx):
            start = match.start("opcode" if match["opcode"] else match.lastgroup)
            self.line, position = self.line + ptx.count("\n", position, start), start
            if match["opcode"]:
                self.instruction(match["guard"], match["opcode"], match["operands"].strip())
            elif match["function"]:
                self.begin_function(*_FUNCTION.fullmatch(match["function"]).groups(""))
            elif match["brace"]:
                self.names = self.names.new_child() if match["brace"] == "{" else self.names.parents
            elif match["label"]:
                self.labels.add(label := self.label(match["label"]))
                self.lines.append(f"{self.counted()}{label}:;")
            elif match["declaration"]:
                self.declare(match["declaration"])
            elif match["other"]:
                raise UnknownInstructionError(f"line {self.line} has no translation: {match['other']}")
        body = "\n".join(self.lines)
        return Translation(f"{_OPENING}{body}\n}}}}\n", self.variables, self.slots, "WAIT(" in body, self.most_threads)

    def begin_function(self, kind, results, name, parameters, directives, ending):
        self.names, self.function, self.is_entry = self.names.new_child(), name, kind == "entry"
        if self.is_entry:
            self.declare(parameters.strip(), is_argument=True)
            self.most_threads = int(bound[1]) if (bound := re.search(r"\.maxntid (\d+)", directives)) else 1024
        else:
            found = [_VARIABLE.fullmatch(each.strip()) for each in f"{results},{parameters}".split(",") if each.strip()]
            if name not in self.functions:  # The first slot holds the place to return to.
                self.functions[name] = [self.reserve(8), *(self.reserve(_size(each)) for each in found)]
            self.names.update(zip((each[3] for each in found), self.functions[name][1:], strict=True))
        if ending == ";":
            self.names = self.names.parents
        else:
            self.lines.append("start:;" if self.is_entry else f"{self.label('')}:;")

    def declare(self, text, is_argument=False):
        if registers := re.fullmatch(rf"\.reg\s*{ANY}\s+(.*)", text, re.DOTALL):
            for name, count in re.findall(r"([%\w$]+)(?:<(\d+)>)?", registers[1]):
                self.names.update({f"{name}{i}": self.reserve(8) for i in (range(int(count)) if count else [""])})
        elif not (found := _VARIABLE.fullmatch(text)):
            raise UnknownInstructionError(f"line {self.line} has no translation: {text}")
        elif found[1] == "param" and not is_argument:
            self.names[found[3]] = self.reserve(_size(found))
        else:
            values = [_bits(each.strip()) % 2 ** int(found[2][1:]) for each in (found[5] or "0").split(",")]
            initial = np.array(values, f"u{int(found[2][1:]) // 8}").tobytes()
            self.variables.append(Variable(found[3], found[1], _size(found), initial))
            self.names[found[3]] = self.variables[-1]

    def reserve(self, size):
        slots = range(self.slots, self.slots + -(-size // 8))
        self.slots = slots.stop
        return slots

    def label(self, name):
        return f"{self.function}__{name}".replace("$", "_")

    def counted(self):
        """Return C that adds the instructions since the last jump or label to the thread's count."""
        count, self.uncounted = self.uncounted, 0
        return f"n += {count}; " if count else ""

    def instruction(self, guard, opcode, text):
        self.uncounted += 1
        operands = _OPERAND.findall(text)
        jumps = opcode in ("bra", "bra.uni", "call", "call.uni", "ret", "exit")
        if opcode in ("bra", "bra.uni"):
            code = f"LIMIT({self.line}) " * (self.label(text) in self.labels) + f"goto {self.label(text)};"
        elif opcode in ("call", "call.uni"):
            code = self.call(text)
        elif opcode == "ret":
            code = "EXIT" if self.is_entry else f"resume = R[{self.functions[self.function][0][0]}].u32; goto again;"
        elif access := _MEMORY.fullmatch(opcode):
            code = self.access(access["verb"], set(access["modifiers"].split(".")), c_type(opcode), operands)
        elif opcode in ("mov.b32", "mov.b64") and "{" in text:
            code = self.repack(int(opcode[-2:]), *operands)
        else:
            row, kind = template(opcode), c_type(opcode)
            if f"{{{len(operands) - 1}" not in row and operands:
                raise UnknownInstructionError(f"{opcode} has no translation with {len(operands)} operands")
            code = row.format(*(_Operand(self, each, kind) for each in operands), line=self.line, carry="R[1].u8")
        before = self.counted() if jumps or "WAIT(" in code else ""
        self.lines.append(before + (f"if ({self.operand(guard, 'u8')}) {{ {code} }}" if guard else code))

    def operand(self, text, kind):
        text, _, flag = text.strip().partition("|")
        if kind == "flag":
            return self.operand(flag or "_", "u8")
        if kind == "zero" and text == "0":
            return ""
        if isinstance(known := self.names.get(text), range):
            return f"R[{known[0]}].{kind}"
        if known:
            return (
                f"{self.variables.index(known) + 1 << (SHARED_BIT if known.space == 'shared' else ALLOCATION_BIT)}ull"
            )
        if text == "_":
            return f"R[0].{kind}"
        if text.startswith("!"):
            return f"!{self.operand(text[1:], kind)}"
        if text in _SPECIAL:
            return f"({kind})({_SPECIAL[text]})"
        if kind == "zero" or not re.fullmatch(r"-?\d\w*", text):
            raise UnknownInstructionError(f"the operand {text} on line {self.line} has no translation")
        return _literal(text, kind)

    def call(self, text):
        results, name, arguments = re.fullmatch(
            r"(?:\((.*?)\),)?([\w$]+)(?:,\((.*)\))?", "".join(text.split())
        ).groups()
        if name not in self.functions:
            raise UnknownInstructionError(f"the function {name} is not in the module")
        back, *formal = self.functions[name]
        given = [self.names[each] for each in f"{results or ''},{arguments or ''}".split(",") if each]
        pairs = [list(zip(*pair, strict=True)) for pair in zip(formal, given, strict=True)]
        passed = "".join(f"R[{inner}] = R[{outer}]; " for pair in pairs[bool(results) :] for inner, outer in pair)
        returned = "".join(f" R[{outer}] = R[{inner}];" for pair in pairs[: bool(results)] for inner, outer in pair)
        return f"{passed}R[{back[0]}].u32 = {self.line}; goto {name.replace('$', '_')}__; case {self.line}:;{returned}"

    def access(self, verb, modifiers, kind, operands):
        place = operands.pop(verb in ("ld", "atom"))
        base, _, offset = place.strip("[] ").partition("+")
        values = operands[0].strip("{}").split(",") if verb in ("ld", "st") else [None]
        space = next(iter(modifiers & set(SPACES)), "generic")
        flags = ["READ" if verb == "ld" else "WRITE"]
        flags += ["ATOMIC"] * (
            verb in ("atom", "red") or bool(modifiers & {"volatile", "relaxed", "acquire", "release"})
        )
        flags += ["RELEASE"] * bool(modifiers & {"release", "acq_rel"})
        if space == "param" and isinstance(slots := self.names[base], range) and not base.startswith("%"):
            code = f"at = (char*)(R + {slots[0]}) + {offset or 0};"
        else:
            address = f"{self.operand(base, 'u32' if space == 'shared' else 'u64')} + {offset or 0}"
            size = len(values) * int(kind[1:]) // 8
            code = f"at = t->reach(t, {address}, {size}, {space.upper()}, {' | '.join(flags)}, {self.line});"
        for i, value in enumerate(values):
            cell = f"(({kind}*)at)[{i}]"
            if verb == "ld":  # An integer fills its whole register, which may be wider than its type.
                code += f" {self.operand(value, kind if kind[0] == 'f' else 's64')} = {cell};"
            elif verb == "st":
                code += f" {cell} = {self.operand(value, kind)};"
            else:
                (name,), result = modifiers & ATOMICS.keys(), operands.pop(0) if verb == "atom" else "_"
                new = ATOMICS[name].format(*(self.operand(each, kind) for each in operands), old=f"old.{kind}")
                code += f" old.{kind} = {cell}; {cell} = {new}; {self.operand(result, kind)} = old.{kind};"
        return code

    def repack(self, bits, to, source):
        """Return C for a move between one register and a list of narrower ones."""
        parts = (to if "{" in to else source).strip("{}").split(",")
        width = bits // len(parts)
        parts = [(self.operand(part, f"u{width}"), i * width) for i, part in enumerate(parts)]
        if "{" in to:
            return " ".join(f"{part} = {self.operand(source, f'u{bits}')} >> {shift};" for part, shift in parts)
        return f"{self.operand(to, f'u{bits}')} = {' | '.join(f'(u64){part} << {shift}' for part, shift in parts)};"


def _size(variable):
    return int(variable[2][1:]) // 8 * int(variable[4] or 1)


def _bits(literal):
    return int(literal[2:], 16) if literal[:2] in ("0f", "0d", "0F", "0D") else int(literal.rstrip("U"), 0)


def _literal(text, kind):
    if kind == "u8" and text == "-1":  # This is a true predicate.
        return "1"
    if kind[0] != "f":
        return f"(({kind}){_bits(text) % 2**64}ull)"
    if text[:2].lower() != {"f32": "0f", "f64": "0d"}[kind]:
        raise UnknownInstructionError(f"the literal {text} has no translation as {kind}")
    (value,) = struct.unpack(">f" if kind == "f32" else ">d", bytes.fromhex(text[2:]))
    return f"(({kind}){value.hex()})" if np.isfinite(value) else f"(Register){{.u64 = {_bits(text)}ull}}.{kind}"
