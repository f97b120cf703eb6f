"""This module runs a built kernel: it packs the arguments, and cuts a run into short launches."""

import ctypes
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tamed_torch.brownian.tree import Walk
from tamed_torch.compiler.backend import cpu, cuda, tables, watchdog
from tamed_torch.compiler.backend.arguments import LAUNCH
from tamed_torch.compiler.backend.render import render
from tamed_torch.compiler.backend.survivors import Survivors
from tamed_torch.compiler.backend.target import BuildTarget
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.block_size import block_cost
from tamed_torch.compiler.ir.build_time import seconds_to_build
from tamed_torch.compiler.ir.index import Index
from tamed_torch.compiler.ir.long_sums import WARP
from tamed_torch.compiler.ir.vectorise import cost_within
from tamed_torch.compiler.ir.walk import TALLIES
from tamed_torch.loop import Feed, Loop, Outcome, Span, State
from tamed_torch.support import torch_internals
from tamed_torch.support.upload import uploaded

# The limits in this file are judgements. This one bounds the rows of the feeds that a launch holds, at the price
# of more launches.
_MOST_STEPS = 1 << 16
# Each launch loads and stores the state, so the paths are split before a launch gets fewer steps than this.
_STEPS_WORTH_A_LOAD = 128
_STEPS_FOR_A_BLOCK = 4  # Splitting the blocks would leave multiprocessors idle, so their steps are cut much further.
# This bounds the numbers that a launch copies to or from the target's layout, again at the price of more launches.
_MOST_STAGED = 1 << 24
_TEAM_WORDS = 16  # The header of a `Team` in cpu_within.h takes this many words, and so does each member.
_LINE = 16  # Each thread's arena begins on a line of the cache, which holds at most so many numbers.
_FULL_WAVE = 1 << 14  # A GPU is assumed to take as long over a few threads as over this many.
_NOTHING = torch.empty(0, device="cpu")  # This stands for the totals of a kernel that has none.


def target_for(device: torch.device) -> BuildTarget:
    return cuda.target(device.index) if device.type == "cuda" else cpu.target()


class Constants(NamedTuple):
    """This is a copy of the tensors and numbers that a step captured, laid out as a kernel reads them."""

    tables: Tensor
    constants: Tensor
    path_constants: list[Tensor]
    rows: dict[ir.TableRow, Tensor | int]  # Each table of any length has its rows here, and each gradient its length.


class Kernel:
    """A kernel is a program that has been rendered for one target and dtype.

    With `within`, its lanes run along one path's arrays. Otherwise they run across the paths.
    """

    def __init__(self, program: ir.Program, target: BuildTarget, dtype: torch.dtype, within: bool) -> None:
        self.target, self.dtype, self.within = target, dtype, within
        self.source, self.mapped = render(program, target.dialect, dtype, within)
        self.program, self.path_minor = self.mapped.program, target.path_minor and not within
        # The 20 instructions are an estimate of the time loop's own work in a step.
        if within and target.path_minor:
            self.cost = 20 + block_cost(self.program).time(cuda.BLOCK)
        else:
            self.cost = 20 + (cost_within(self.program, target.dialect.width(dtype)) if within else program.cost)
        self.weighted_cost = self.cost * (target.double_cost if dtype == torch.float64 else 1)
        self._threads_each = cuda.BLOCK if target.path_minor and within else 1
        self._tables = torch.from_numpy(self.mapped.memory.tables())

    def build(self) -> None:
        """Compile the source, unless that has been done. Until then, the kernel can be examined but not run."""
        if not hasattr(self, "launch"):
            self.launch = self.target.build(self.source)

    @functools.cached_property
    def seconds_to_build(self) -> float:
        return seconds_to_build(self.mapped.body, self.within)

    @property
    def may_stop(self) -> bool:
        """Whether a run can leave steps untaken, since an assumption fails or a step would outlast a watchdog."""
        if self.program.assumes or not (dog := self.target.watchdog):
            return self.program.assumes
        return self.program.attempt is not None or not dog.nodes(self.weighted_cost, dog.busy_threads)

    def capture(self, numbers: Mapping[int, float], tensors: Mapping[int, Tensor], device: torch.device) -> Constants:
        """Copy a tape's numbers and tensors, which are keyed by their calls, into the layout that the kernel reads."""
        memory = self.mapped.memory
        host, later = np.zeros(1 + memory.constants_size), []
        for node, offset in memory.constants.items():
            if type(node.source) is int and node.source in numbers:
                host[offset] = numbers[node.source]
            elif isinstance(node, ir.Rearranged):
                later.append((offset, tables.entries(_source_of(node, tensors), node.index)))
            elif isinstance(node.source, np.ndarray):
                host[offset : offset + node.size] = node.source
            else:
                later.append((offset, _as_reals(tensors[node.source])))
        constants = torch.from_numpy(host).to(device, self.dtype)
        for offset, tensor in later:
            if _is_laid_out_like(tensor, constants):  # On a small tensor, torch's copy takes five times as long.
                ctypes.memmove(constants.data_ptr() + offset * self.dtype.itemsize, tensor.data_ptr(), tensor.nbytes)
                continue
            constants.as_strided(tensor.shape, _dense_strides(tensor.shape), offset).copy_(tensor)
        path_constants = []
        for per_path in memory.path_constants:
            rows = tables.entries(_source_of(per_path.constant, tensors).to(device, self.dtype), per_path.index)
            path_constants.append(self.laid_out(rows.reshape(1, len(rows), -1), copy=True))
        by_table: dict[ir.TableRow, Tensor | int] = {
            node: int(numbers[node.source])
            if node.is_gradient
            else tables.packed(node, tensors[node.source].to(device, self.dtype), self.laid_out)
            for node in memory.row_tables
        }
        return Constants(self._tables.to(device), constants, path_constants, by_table)

    def run(self, captured: Constants, loop: Loop, state: State, span: Span) -> Outcome:
        """Take the span's steps, up to the first at which an assumption fails or that a watchdog would not allow.

        The totals of the outcome are the program's sums.
        """
        run, untaken = _KernelRun(self, captured, loop, state, span), span.steps
        for steps in span.pieces(run.length) if loop.runs_while is None else run.pieces_while_running():
            done = run.take(steps)
            untaken = untaken[: len(untaken) - done] if span.backward else untaken[done:]
            if done < len(steps):
                return run.outcome(untaken)
        return run.outcome(range(0))

    def launch_size(self, steps: int, paths: int) -> tuple[int, int]:
        """Return how many steps and how many paths one launch should take, in a run of so many of each."""
        on_a_gpu, lanes, tile = self.target.path_minor, self.mapped.lanes, self.mapped.tile
        affordable = self.target.launch_cost / self.weighted_cost
        fewest_groups = _FULL_WAVE if on_a_gpu else 8 * tile
        fewest_steps = _STEPS_FOR_A_BLOCK if on_a_gpu and self.within else _STEPS_WORTH_A_LOAD
        groups = max(fewest_groups, affordable / min(fewest_steps, max(steps, 1)))
        needed = math.ceil(paths / lanes) * self._threads_each
        at_once = max(min(groups, needed), fewest_groups if on_a_gpu else 1)
        tiles = math.ceil(groups / self._threads_each / tile)
        return max(1, int(min(_MOST_STEPS, affordable / at_once))), tiles * tile * lanes

    def under_watchdog(self, width: int, walk: Walk | None) -> tuple[int, int | None]:
        """Return how many paths a launch may take, up to `width`, and how many splits in a step if that is limited.

        A negative number of splits means that no step can be taken.
        """
        if not (dog := self.target.watchdog):
            return width, None
        for paths in (width, min(width, dog.busy_threads // self._threads_each)):
            nodes = dog.nodes(self.weighted_cost, min(paths, self.program.paths) * self._threads_each)
            if nodes >= watchdog.most_nodes(walk):
                return paths, None
        return paths, watchdog.budget_within(nodes, walk)

    def laid_out(self, values: Tensor, *, copy: bool = False) -> Tensor:
        """Return `values`, of shape (rows, paths, entries), in the order of memory that the target prefers."""
        ordered = values.mT if self.path_minor else values
        if copy or not ordered.is_contiguous():
            ordered = ordered.clone(memory_format=torch.contiguous_format)
            return ordered.mT if self.path_minor else ordered
        return values


class _KernelRun:
    """This object owns the memory of one run of a kernel, and makes its launches."""

    def __init__(self, kernel: Kernel, captured: Constants, loop: Loop, state: State, span: Span) -> None:
        self._kernel, self._captured, self._loop, self._state, self._span = kernel, captured, loop, state, span
        program, mapped, like = kernel.program, kernel.mapped, state[0]
        self._paths, self._tile = paths, tile = program.paths, mapped.lanes * mapped.tile
        given = dict(zip(program.state, state, strict=True))
        self._carried: dict[ir.Node, Tensor] = {}
        for node, _ in program.updates:  # The carried nodes after the state are sums, which start at 0.
            start = given[node].reshape(1, paths, -1) if node in given else like.new_zeros(1, paths, node.size)
            self._carried[node] = kernel.laid_out(start, copy=node in given)
        path_minor = kernel.path_minor or mapped.lanes > 1
        self._rows = {
            node: tables.zeros(node, rows, paths, like, path_minor) if isinstance(rows, int) else rows
            for node, rows in captured.rows.items()
        }
        walk = loop.tree.walk if loop.tree else None
        self._walk_tallies = [like.new_zeros(len(TALLIES), paths, 1)] if walk else []
        tallies = self._walk_tallies[0] if walk else [self._carried[node] for node in program.tallies]
        self._tallies = [each.view(paths) for each in tallies]
        self._kept = span.empty_kept(state)

        self.length, width = kernel.launch_size(len(span.steps), paths)
        self._width, self._most_splits = kernel.under_watchdog(width, walk)
        self._longest = _MOST_STEPS
        if any(feed.per_path for feed in loop.feeds) or (kernel.path_minor and len(span.keep) > 1):
            self._longest = max(1, _MOST_STAGED // sum(part.numel() for part in state))
        self.length, self._running = min(self.length, self._longest), paths
        tiles, totals_size = -(-min(self._width, paths) // tile), mapped.memory.totals_size
        arena_size = mapped.arena_size
        arena_size += walk.depth * mapped.level_size + walk.trail * mapped.trail_size if walk else 0
        arena_size += -arena_size % _LINE if kernel.within and like.is_cpu else 0
        scratch = (arena_size + totals_size) * like.element_size()
        tasks = kernel.target.tasks(tiles, scratch, has_totals=totals_size > 0, walks=bool(walk))
        self._config = config = kernel.target.launch_config(tasks, shares_work=mapped.shares_work)
        # A GPU interleaves the memory of a warp's threads, so the last warp needs room for all of them.
        self._side_by_side = side_by_side = WARP if kernel.path_minor else 1
        arenas = config.arenas + -config.arenas % side_by_side
        self._partial = self._totals = _NOTHING
        if totals_size:
            self._partial = like.new_zeros((tasks + -tasks % side_by_side) * totals_size * mapped.lanes)
            self._totals = like.new_zeros(totals_size, mapped.lanes, dtype=torch.float64)
        self._iterations_done = like.new_empty(tiles, dtype=torch.int32) if walk else None
        self._stops = like.new_empty(tasks, dtype=torch.int32) if program.assumes else None
        self._fields: dict[str, int | Tensor | None] = {
            "tasks": tasks, "backward": span.backward, "seed": span.seed, "first_path": span.first_path,
            "constants": captured.constants, "tables": captured.tables,
            "arena": like.new_empty(arenas * arena_size * mapped.lanes) if arena_size else None,
            "arena_size": arena_size,
            "totals": self._partial, "totals_size": totals_size, "stops": self._stops,
            "iterations_done": self._iterations_done,
        }  # fmt: skip
        if walk:
            # A task may visit this many tree nodes below the roots in one launch.
            allowance = kernel.target.launch_cost / kernel.weighted_cost
            allowance /= max(config.threads, _FULL_WAVE) if kernel.target.path_minor else tasks
            budget = walk.budget if self._most_splits is None else self._most_splits
            self._fields |= {"allowance": int(allowance), "depth": walk.depth, "budget": budget}
            self._fields |= {"trail": walk.trail, "refine": walk.refine}

    def take(self, steps: range) -> int:
        """Take as many of the steps as the assumptions and a watchdog allow, and return how many that was.

        If an assumption fails, some paths have gone too far. So the state is restored, and the earlier steps run again.
        """
        if self._most_splits is not None and self._most_splits < 0:
            return 0
        may_fail = self._stops is not None or self._most_splits is not None
        changed = [*self._carried.values(), *self._walk_tallies] if may_fail else []
        changed += [self._totals] if changed and self._totals is not _NOTHING else []
        changed += [rows for node, rows in self._rows.items() if changed and node.is_gradient]
        before = [each.clone() for each in changed]
        while steps and (possible := self._try(steps)) < len(steps):
            torch_internals.copy_each(changed, before)
            steps = steps[len(steps) - possible :] if self._span.backward else steps[:possible]
        if steps and self._span.watch and self._tallies:
            self._span.watch(steps, self._tallies)
            torch_internals.zero_each(self._tallies)
        if self._span.on_progress:
            self._span.on_progress(len(steps))
        return len(steps)

    def pieces_while_running(self) -> Iterator[range]:
        """Yield pieces of the span until every path has ended. A path that is not run stays in each kept slot."""
        kernel, span, left = self._kernel, self._span, self._span.steps
        assert self._loop.runs_while is not None
        state = [self._carried[node] for node in kernel.program.state]
        survivors = Survivors(state[self._loop.runs_while].view(-1), kernel.mapped.runs_on_a_list)
        while left:
            survivors.renew(is_first=left is span.steps)
            if survivors.list is not None:
                self._running, self._fields["survivors"] = survivors.count, survivors.list
            length = min(survivors.length, self._longest, kernel.launch_size(len(left), max(1, self._running))[0])
            length = min(length, span.cut - left.start) if left.start < span.cut else length
            steps, left = (left[:length], left[length:]) if survivors.count else (left, left[:0])
            for kept, part in zip(self._kept, state, strict=False):
                kept[span.slots(steps)] = part.reshape(kept.shape[1:])
            if survivors.count:
                yield steps

    def outcome(self, untaken: range) -> Outcome:
        """Return the final state, the kept states and the sums of the run."""
        program = self._kernel.program
        parts = zip(program.state, self._state, strict=True)
        # A custom autograd function cannot return views for writing, so the parts are detached.
        final = tuple(self._carried[node].reshape(old.shape).contiguous().detach() for node, old in parts)
        kept = tuple(part[: self._span.slots(untaken).start] for part in self._kept) if untaken else self._kept
        return Outcome(final, kept, tuple(map(self._sum, program.sums)), untaken)

    def _try(self, steps: range) -> int:
        """Run all paths through the steps, and return how many steps came before the first failed assumption."""
        kernel, span, paths, device = self._kernel, self._span, self._paths, self._state[0].device
        slots = span.slots(steps)
        places = [part[slots].view(-1, paths, part[0].numel() // paths) for part in self._kept if len(span.keep)]
        staged = [kernel.laid_out(place) for place in places]
        groups: dict[str, Sequence[Tensor | None]] = {
            "carried": list(self._carried.values()),
            "kept": [*staged, *[None] * (len(self._state) - len(staged))],
            "feeds": [self._feed_rows(feed, steps) for feed in self._loop.feeds],
            "path constants": self._captured.path_constants,
            "tallies": self._walk_tallies,
            "row tables": list(self._rows.values()),
        }
        ports = [port for kind in kernel.mapped.memory.ports for port in groups[kind]]
        fields = self._fields | {"first_step": steps.start, "steps": len(steps)}
        fields["slots"] = _slot_of_each_row(span.keep[slots], steps, device)
        if "output_fraction" in kernel.program.tree_fields:
            fields["output_fractions"] = uploaded(span.output_fractions(steps), device)
        possible = len(steps)
        for begin in range(0, self._running, self._width):
            possible = self._launch(fields, ports, range(begin, min(begin + self._width, self._running)), possible)
        for place, values in zip(places, staged, strict=False):
            if values is not place:
                place.copy_(values)
        if self._most_splits is not None:
            # A path may have given up only because its budget was cut. Nothing tells where, so try half the steps.
            unsound, _, trail = self._tallies
            possible //= 2 if ((unsound > 0) & (trail >= self._most_splits)).any() else 1
        return possible

    def _launch(
        self, fields: dict[str, int | Tensor | None], ports: Sequence[Tensor | None], paths: range, iterations: int
    ) -> int:
        """Launch until these paths have taken `iterations` steps or an assumption fails, and return the steps taken."""
        fields = fields | {"begin": paths.start, "end": paths.stop}
        done = None if self._iterations_done is None else self._iterations_done[: -(-len(paths) // self._tile)].zero_()
        while True:
            if self._stops is not None:
                self._stops.fill_(iterations)
            if size := self._config.team_size:
                fields["team"] = torch.tensor([size, *[0] * (_TEAM_WORDS * (size + 1))], device="cpu")
            self._kernel.launch(LAUNCH.pack(fields, ports), self._config.threads)
            iterations = iterations if self._stops is None else int(self._stops.min())
            if done is None or int(done.min()) >= iterations:
                break
        if self._partial.numel():
            by_task = self._partial.view(-1, self._totals.numel(), self._side_by_side)
            by_task = by_task.sum(2, dtype=torch.float64) if self._kernel.path_minor else by_task[..., 0]
            self._totals += by_task.sum(0, dtype=torch.float64).view_as(self._totals)
            self._partial.zero_()
        return iterations

    def _feed_rows(self, feed: Feed, steps: range) -> Tensor:
        """Return a feed's values for these steps, in the shape and layout of a port."""
        values = feed.values(steps)
        if feed.per_path:
            return self._kernel.laid_out(values.reshape(len(steps), self._paths, -1))
        rows = values[:1].contiguous().expand_as(values) if values.stride(0) == 0 else values.contiguous()
        return rows.reshape(len(steps), 1, -1)

    def _sum(self, entry: ir.SumLocation) -> Tensor:
        """Return one of the program's sums, in the shape of the tape's value."""
        node, kernel = entry.node, self._kernel
        if isinstance(node, ir.AddToTable):
            return tables.gradient(node.table, self._rows[node.table])
        if entry.path_axis is not None:
            by_path = tables.entries(self._carried[node][0], entry.index).movedim(0, entry.path_axis)
            return by_path.flatten(entry.path_axis, entry.path_axis + 1)
        values = self._totals[kernel.mapped.memory.totals[node]]
        if isinstance(node, ir.OuterTotal):
            rows, columns = (read.index.size for read in node.reads)
            return tables.entries(values.view(rows, -1)[:, :columns].flatten().to(kernel.dtype), entry.index)
        return tables.entries(values.sum(1).to(kernel.dtype), entry.index)


def _source_of(node: ir.Constant, tensors: Mapping[int, Tensor]) -> Tensor:
    source = node.source
    return torch.tensor(source) if isinstance(source, np.ndarray) else _as_reals(tensors[source]).reshape(-1)


def _is_laid_out_like(tensor: Tensor, memory: Tensor) -> bool:
    """Return whether the bytes of `tensor` can be copied into `memory` as they are."""
    is_alike = tensor.dtype is memory.dtype and tensor.is_contiguous() and tensor.is_cpu and memory.is_cpu
    return is_alike and type(tensor) is Tensor and not tensor.is_neg() and not torch_internals.is_zero_tensor(tensor)


def _as_reals(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


@functools.lru_cache(maxsize=1024)
def _dense_strides(shape: Sequence[int]) -> list[int]:
    return [axis.stride for axis in Index.dense(shape).axes]


def _slot_of_each_row(kept: np.ndarray, steps: range, device: torch.device) -> Tensor | None:
    """Return each step's slot among the kept states, with −1 for no slot. Return None if no state is kept."""
    if not kept.size:
        return None
    slots = np.full(len(steps), -1, np.int32)
    slots[kept - steps.start] = np.arange(kept.size)
    return uploaded(slots, device)
