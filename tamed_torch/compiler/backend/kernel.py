"""A built kernel: packs its arguments, and cuts a run into short launches."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tamed_torch.compiler.backend import cpu, cuda
from tamed_torch.compiler.backend.render import render
from tamed_torch.compiler.backend.target import Target
from tamed_torch.compiler.frontend.lower import finish_totals
from tamed_torch.compiler.frontend.tape import Tape
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.walk import TALLIES
from tamed_torch.loop import Feed, Loop, Outcome, Span, State

_MOST_STEPS = 1 << 16
_STEPS_WORTH_A_LOAD = 128  # Split the paths before cutting shorter, as each launch loads and stores the state.
_MOST_STAGED = 1 << 24
_FULL_WAVE = 1 << 14  # A GPU takes as long over a few threads as over this many.


def target_for(device: torch.device) -> Target:
    return cuda.target(device.index) if device.type == "cuda" else cpu.target()


class Kernel:
    def __init__(self, program: ir.Program, target: Target, dtype: torch.dtype) -> None:
        self._program, self._target, self._dtype = program, target, dtype
        self.rendered = render(program, target.dialect, dtype)
        self._launch = target.build(self.rendered.source)
        self._cost = program.cost + 20

    def arguments(self, tape: Tape, device: torch.device) -> list[Tensor]:
        """A copy of what the step captured: the tables, the constants, then each per-path constant."""
        host = np.zeros(1 + sum(node.size for node in self.rendered.constants))
        tensors = []
        for node, offset in self.rendered.constants.items():
            if isinstance(node.source, np.ndarray):
                host[offset : offset + node.size] = node.source
            elif node.source in tape.numbers:
                host[offset] = tape.numbers[node.source]
            else:
                tensors.append((offset, tape.constants[node.source]))
        constants = torch.from_numpy(host).to(device, self._dtype)
        for offset, tensor in tensors:
            constants[offset : offset + tensor.numel()].copy_(tensor.reshape(-1))
        result = [torch.from_numpy(self.rendered.tables).to(device), constants]
        for per_path in self.rendered.path_constants:
            source = per_path.constant.source
            values = torch.tensor(source) if isinstance(source, np.ndarray) else tape.constants[source]
            values = values.to(device, self._dtype).reshape(-1)
            result.append(self._laid_out(values[torch.tensor(per_path.index, device=device)][None]))
        return result

    def run(self, tape: Tape, arguments: Sequence[Tensor], loop: Loop, state: State, span: Span) -> Outcome:
        layout, like, program, paths = self.rendered, state[0], self._program, self._program.paths
        tables, constants, *path_constants = arguments
        walk = loop.tree.walk if loop.tree else None
        carried = [self._laid_out(part.reshape(1, paths, -1), copy=True) for part in state]
        carried += [self._laid_out(like.new_zeros(1, paths, node.size)) for node, _ in program.updates[len(state) :]]
        counters = [like.new_zeros(TALLIES, paths, 1)] if walk else []
        tallies = [each.view(paths) for each in (counters[0] if walk else carried[len(carried) - program.tallies :])]
        kept = span.empty_kept(state)

        length, width = self._launch_size(span, state, loop.feeds)
        tiles = -(-min(width, paths) // (layout.lanes * layout.tile))
        arena_size = layout.arena_size + (
            walk.depth * layout.level_size + walk.trail * layout.trail_size if walk else 0
        )
        scratch = (arena_size + layout.totals_size) * like.element_size()
        tasks = self._target.tasks(tiles, scratch, has_totals=layout.totals_size > 0, walks=bool(walk))
        workers = self._target.workers(tasks)
        arena = like.new_empty(workers * arena_size * layout.lanes)
        partial = like.new_zeros(tasks * layout.totals_size * layout.lanes)
        totals = like.new_zeros(layout.totals_size, layout.lanes, dtype=torch.float64)
        turns_done = like.new_empty(tiles, dtype=torch.int32) if walk else None
        limits = [int(self._allowance(tasks)), walk.depth, walk.budget, walk.trail] if walk else [0] * 4

        for steps in span.pieces(length):
            slots = span.slots(steps)
            places = [part[slots].view(-1, paths, part[0].numel() // paths) for part in kept if len(span.keep)]
            staged = [self._laid_out(place) for place in places]
            fed = [self._fed(feed, steps) for feed in loop.feeds]
            rows = _slot_of_each_row(span.keep[slots], steps, like.device)
            looks = torch.from_numpy(span.looks_at(steps)).to(like.device) if "look" in program.told else None
            every_port = (*carried, *staged, *[None] * (len(state) - len(staged)), *fed, *path_constants, *counters)
            ports = [word for port in every_port for word in _port(port)]
            for begin in range(0, paths, width):
                end = min(begin + width, paths)
                words = [
                    begin, end, tasks, steps.start, len(steps), span.backward, span.seed, span.first_path,
                    _address(rows), constants.data_ptr(), tables.data_ptr(), arena.data_ptr(), arena_size,
                    partial.data_ptr(), layout.totals_size, _address(looks), _address(turns_done),
                    *limits, *ports, 0, 0,
                ]  # fmt: skip
                if turns_done is None:
                    self._launch(np.array(words, np.uint64), workers)
                else:
                    in_use = turns_done[: -(-(end - begin) // (layout.lanes * layout.tile))].zero_()
                    while int(in_use.min()) < len(steps):
                        self._launch(np.array(words, np.uint64), workers)
                if layout.totals_size:
                    by_task = partial.view(-1, tasks).T if self._target.path_minor else partial.view(tasks, -1)
                    totals += by_task.sum(0, dtype=torch.float64).view_as(totals)
                    partial.zero_()
            for place, values in zip(places, staged, strict=False):
                if values is not place:
                    place.copy_(values)
            if span.watch and tallies:
                span.watch(steps, tallies)
                torch._foreach_zero_(tallies)
            if span.on_progress:
                span.on_progress(len(steps))

        final = tuple(new.reshape(old.shape).contiguous() for new, old in zip(carried, state, strict=False))
        sums = {ref: self._sum(entry, totals, carried) for ref, entry in program.sums.items()}
        return Outcome(final, kept, tuple(finish_totals(tape, program.totals, sums, like.device)))

    def _allowance(self, tasks: int) -> float:
        """The nodes that a task may visit below the roots in one launch."""
        return self._target.launch_cost / self._cost / max(tasks, _FULL_WAVE if self._target.path_minor else 1)

    def _launch_size(self, span: Span, state: State, feeds: Sequence[Feed]) -> tuple[int, int]:
        """The steps and the paths of one launch."""
        lanes, paths = self.rendered.lanes, self._program.paths
        affordable = self._target.launch_cost / self._cost
        fewest_groups = _FULL_WAVE if self._target.path_minor else 8 * self.rendered.tile
        groups = max(fewest_groups, affordable / min(_STEPS_WORTH_A_LOAD, max(len(span.steps), 1)))
        at_once = max(min(groups, math.ceil(paths / lanes)), fewest_groups if self._target.path_minor else 1)
        length = min(_MOST_STEPS, affordable / at_once)
        if any(feed.per_path for feed in feeds) or (self._target.path_minor and len(span.keep) > 1):
            length = min(length, _MOST_STAGED / sum(part.numel() for part in state))
        tile = lanes * self.rendered.tile
        return max(1, int(length)), math.ceil(groups * lanes / tile) * tile

    def _fed(self, feed: Feed, steps: range) -> Tensor:
        values = feed.values(steps)
        if feed.per_path:
            return self._laid_out(values.reshape(len(steps), self._program.paths, -1))
        rows = values[:1].contiguous().expand_as(values) if values.stride(0) == 0 else values.contiguous()
        return rows.reshape(len(steps), 1, -1)

    def _laid_out(self, values: Tensor, *, copy: bool = False) -> Tensor:
        """(rows, paths, entries), in the order of memory that the target prefers."""
        ordered = values.mT if self._target.path_minor else values
        if copy or not ordered.is_contiguous():
            ordered = ordered.clone(memory_format=torch.contiguous_format)
            return ordered.mT if self._target.path_minor else ordered
        return values

    def _sum(self, entry: ir.Summed, totals: Tensor, carried: Sequence[Tensor]) -> Tensor:
        node, index = entry.node, torch.tensor(entry.index, device=totals.device)
        if entry.path_axis is not None:
            position = [old for old, _ in self._program.updates].index(node)  # type: ignore[arg-type]
            by_path = carried[position][0][:, index].movedim(0, entry.path_axis)
            return by_path.flatten(entry.path_axis, entry.path_axis + 1)
        values = totals[self.rendered.totals[node]]
        if isinstance(node, ir.OuterTotal):
            rows, columns = (read.index.size for read in node.operands)
            return values.view(rows, -1)[:, :columns].flatten()[index].to(self._dtype)
        return values.sum(1)[index].to(self._dtype)


def _address(values: Tensor | None) -> int:
    return 0 if values is None else values.data_ptr()


def _port(values: Tensor | None) -> tuple[int, ...]:
    return (0, 0, 0, 0) if values is None else (values.data_ptr(), *values.stride())


def _slot_of_each_row(kept: np.ndarray, steps: range, device: torch.device) -> Tensor | None:
    if not kept.size:
        return None
    slots = np.full(len(steps), -1, np.int32)
    slots[kept - steps.start] = np.arange(kept.size)
    return torch.from_numpy(slots).to(device, non_blocking=True)
