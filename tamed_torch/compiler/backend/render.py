"""The renderer prints loops as C++. The same text serves CPUs and GPUs, after the target's preludes."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import resources

import torch

from tamed_torch.compiler.backend.arguments import LAUNCH
from tamed_torch.compiler.ir import loops
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.block import BlockEmitter
from tamed_torch.compiler.ir.block_size import block_size
from tamed_torch.compiler.ir.emitter import Emitter
from tamed_torch.compiler.ir.long_sums import MOST_WARPS, WARP, with_sums_split
from tamed_torch.compiler.ir.time_loop import TaskCode, time_loop
from tamed_torch.compiler.ir.vectorise import within_a_path
from tamed_torch.compiler.ir.within_path import WithinPathEmitter

_INFIX = {
    "add": "+", "sub": "-", "mul": "*", "div": "/", "mod": "%", "lt": "<", "le": "<=", "gt": ">", "ge": ">=",
    "eq": "==", "ne": "!=", "bitwise_and": "&", "bitwise_or": "|", "logical_and": "&&", "either": "||",
}  # fmt: skip
_FORMS = {
    **{name: f"({{}} {sign} {{}})" for name, sign in _INFIX.items()},
    "copy": "{}",
    "neg": "(-{})",
    "not": "!{}",
    "entry": "{}[{}]",
    "field": "{}.{}",
    "conditional": "({} ? {} : {})",
    "function": "[&](index {}) {{ return {}; }}",
    "binary_function": "[](vreal {}, vreal {}) {{ return {}; }}",
    "zeros": "{{}}",
}
_PRAGMAS = {"always": "UNROLL ", "never": "NO_UNROLL ", "if it keeps registers": "UNROLL_SHORT ", None: ""}


@dataclass(frozen=True)
class Dialect:
    """A dialect holds what the source of a kernel depends on in a target."""

    preludes: tuple[str, ...]
    name: str  # The preludes for its entry points, and for lanes within a path, are named after it.
    vector_bytes: int | None  # This is None if each thread carries one path.
    accumulators: int  # This many outputs of a matrix product fit in registers together.

    def lanes(self, dtype: torch.dtype) -> int:
        """Return how many paths one thread carries when lanes run across the paths."""
        return self.vector_bytes // dtype.itemsize if self.vector_bytes else 1

    def width(self, dtype: torch.dtype) -> int:
        """Return how many entries of one path are computed together, by a vector or by a warp."""
        return self.lanes(dtype) if self.vector_bytes else WARP


def prelude(dialect: Dialect, dtype: torch.dtype) -> str:
    """Return the text with which every kernel of this dialect and dtype begins."""
    header = f"#define DOUBLE {int(dtype == torch.float64)}\n#define LANES {dialect.lanes(dtype)}\n"
    return header + "".join(map(header_text, dialect.preludes))


@functools.cache
def header_text(name: str) -> str:
    return resources.files(__package__).joinpath("preludes", name).read_text(encoding="utf-8")


def render(program: ir.Program, dialect: Dialect, dtype: torch.dtype, within: bool = False) -> tuple[str, TaskCode]:
    """Return a kernel's source, and the code of the task that it was printed from."""
    rounds = any(isinstance(node, ir.Map) and node.primitive in ("bfloat16", "float16") for node in program.nodes)
    name, width = dialect.name + "_within" * within, dialect.width(dtype)
    program, warps = (program, 1) if dialect.vector_bytes else (with_sums_split(program), MOST_WARPS)
    if within:
        program = within_a_path(program, width, warps)
        emitter: Emitter = WithinPathEmitter(program, width) if dialect.vector_bytes else BlockEmitter(program)
    else:
        emitter = Emitter(program, dialect.lanes(dtype), width, dialect.accumulators, warps=warps)
    code = time_loop(program, emitter)
    fixed_size = 0 if program.attempt else code.arena_size  # The size of a walk's arena depends on its depth.
    opening = "DEVICE void run_task(const Arguments& a, index task, Array arena, Array totals)"
    parts = [
        f"#define PATH_THREADS {block_size(program)}\n" if isinstance(emitter, BlockEmitter) else "",
        prelude(dialect, dtype),
        header_text("sixteen_bits.h") if rounds else "",
        f"#define ARENA_SIZE {fixed_size}\n{header_text(f'{name}.h')}{header_text('within.h')}" if within else "",
        header_text("cpu_survivors.h") if code.runs_on_a_list else "",
        header_text("cpu_tables.h") if code.memory.row_tables and code.lanes > 1 else "",
        header_text("tree.h") if program.tree else "",
        LAUNCH.text(sum(code.memory.ports.values())),
        *(f"{line}\n" for line in _block(opening, code.body)),
        header_text(f"{name}_entry.h"),
    ]
    return "".join(parts), code


def _block(opening: str, body: Sequence[loops.Statement], closing: str = "}") -> Iterator[str]:
    yield f"{opening} {{".lstrip()
    yield from (f"    {line}" for statement in body for line in _lines(statement))
    yield closing


def _lines(statement: loops.Statement) -> Iterator[str]:
    match statement:
        case loops.Declare(kind, variable, value, sizes):
            shape = "".join(f"[{_text(size)}]" for size in sizes)
            yield f"{kind} {variable.name}{shape}{'' if value is None else f' = {_text(value)}'};"
        case loops.Assign(target, value):
            yield f"{_text(target)} = {_text(value)};"
        case loops.Expression():
            yield f"{_text(statement)};"
        case loops.Jump(kind):
            yield f"{kind};"
        case loops.For(variable, start, test, step, unrolling, body):
            counting = f"index {variable.name} = {_text(start)}; {_text(test)}; {variable.name} += {_text(step)}"
            yield from _block(f"{_PRAGMAS[unrolling]}for ({counting})", body)
        case loops.Forever(body):
            yield from _block("for (;;)", body)
        case loops.Callback(call, kind, variable, copies, body):
            function = f"[{'=' if copies else '&'}]({kind} {variable.name}) INLINED"
            yield from _block(f"{_text(call)[:-1]}, {function}", body, "});")
        case loops.Scope(body):
            yield from _block("", body)
        case loops.If(test, body, otherwise):
            yield from _block(f"if ({_text(test)})", body)
            yield from _block("else", otherwise) if otherwise else ()


def _text(term: loops.Term) -> str:
    if not isinstance(term, loops.Expression):
        return _number(term)
    if term.operands is None:
        return term.name
    operands = list(map(_text, term.operands))
    if (neutral := {"add": "0", "mul": "1"}.get(term.name)) in operands:
        return operands[operands[0] == neutral]
    if term.name in _FORMS:
        return _FORMS[term.name].format(*operands)
    sizes = f"<{', '.join(map(_text, term.sizes))}>" if term.sizes else ""
    return f"{'tt_' * (term.name in ir.PRIMITIVES)}{term.name}{sizes}({', '.join(operands)})"


def _number(number: float) -> str:
    if math.isnan(number):
        return "INFINITE - INFINITE"
    return f"{'-' * (number < 0)}INFINITE" if math.isinf(number) else repr(number).lower()
