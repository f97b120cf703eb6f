"""A built kernel: packs its arguments, and cuts a run into short launches."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tamed_torch.compiler import cpu, cuda, ir
from tamed_torch.compiler.loop import Feed, Outcome, Span, State
from tamed_torch.compiler.lower import finish_totals
from tamed_torch.compiler.render import render
from tamed_torch.compiler.tape import Tape
from tamed_torch.compiler.target import Target

_MOST_STEPS = 1 << 16
_STEPS_WORTH_A_LOAD = 128  # Split the paths before cutting shorter, as each launch loads and stores the state.
_MOST_STAGED = 1 << 24


def target_for(device: torch.device) -> Target:
    return cuda.target(device.index) if device.type == "cuda" else cpu.target()


class Kernel:
    def __init__(self, program: ir.Program, target: Target, dtype: torch.dtype, kept_parts: int, feeds: int) -> None:
        self._program, self._target, self._dtype, self._kept_parts = program, target, dtype, kept_parts
        self.rendered = render(program, target.dialect, dtype, kept_parts, feeds)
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

    def run(self, tape: Tape, arguments: Sequence[Tensor], feeds: Sequence[Feed], state: State, span: Span) -> Outcome:
        layout, like, paths = self.rendered, state[0], self._program.paths
        tables, constants, *path_constants = arguments
        carried = [self._laid_out(part.reshape(1, paths, -1), copy=True) for part in state]
        for node, _ in self._program.updates[len(state) :]:
            carried.append(self._laid_out(like.new_zeros(1, paths, node.size)))
        kept = span.empty_kept(state)

        length, width = self._launch_size(span, state, feeds)
        tile = layout.lanes * layout.tile
        scratch = (layout.arena_size + layout.totals_size) * like.element_size()
        tasks = self._target.tasks(-(-min(width, paths) // tile), scratch, layout.totals_size > 0)
        workers = self._target.workers(tasks)
        arena = like.new_empty(workers * layout.arena_size * layout.lanes)
        partial = like.new_zeros(tasks * layout.totals_size * layout.lanes)
        totals = like.new_zeros(layout.totals_size, layout.lanes, dtype=torch.float64)

        for steps in span.pieces(length):
            slots = span.slots(steps)
            places = [part[slots].view(-1, paths, part[0].numel() // paths) for part in kept if len(span.keep)]
            staged = [self._laid_out(place) for place in places]
            # A part that this run does not keep is stored over its own carried copy, to no effect.
            staged += [part.expand(2, -1, -1) for part in carried[len(staged) : self._kept_parts]]
            fed = [self._fed(feed, steps) for feed in feeds]
            rows = _slot_of_each_row(span.keep[slots] - steps.start, len(steps), like.device)
            ports = [word for port in (*carried, *staged, *fed, *path_constants) for word in _port(port)]
            for begin in range(0, paths, width):
                words = [
                    begin, min(begin + width, paths), tasks, steps.start, len(steps), span.backward, span.seed,
                    span.first_path, 0 if rows is None else rows.data_ptr(), constants.data_ptr(), tables.data_ptr(),
                    arena.data_ptr(), layout.arena_size, partial.data_ptr(), layout.totals_size, *ports, 0, 0,
                ]  # fmt: skip
                self._launch(np.array(words, np.uint64), workers)
                if layout.totals_size:
                    by_task = partial.view(-1, tasks).T if self._target.path_minor else partial.view(tasks, -1)
                    totals += by_task.sum(0, dtype=torch.float64).view_as(totals)
                    partial.zero_()
            for place, values in zip(places, staged, strict=False):
                if values is not place:
                    place.copy_(values)
            if span.on_progress:
                span.on_progress(len(steps))

        final = tuple(new.reshape(old.shape).contiguous() for new, old in zip(carried, state, strict=False))
        sums = {ref: self._sum(entry, totals, carried) for ref, entry in self._program.sums.items()}
        return Outcome(final, kept, tuple(finish_totals(tape, tape.outputs[len(state) :], sums, like.device)))

    def _launch_size(self, span: Span, state: State, feeds: Sequence[Feed]) -> tuple[int, int]:
        """The steps and the paths of one launch."""
        lanes, paths = self.rendered.lanes, self._program.paths
        affordable = self._target.launch_cost / self._cost
        # A GPU takes as long over a few threads as over a full wave of them.
        fewest_groups = 1 << 14 if self._target.path_minor else 8 * self.rendered.tile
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


def _port(values: Tensor) -> tuple[int, ...]:
    return values.data_ptr(), *values.stride()


def _slot_of_each_row(kept_rows: np.ndarray, rows: int, device: torch.device) -> Tensor | None:
    if not kept_rows.size:
        return None
    slots = np.full(rows, -1, np.int32)
    slots[kept_rows] = np.arange(kept_rows.size)
    return torch.from_numpy(slots).to(device, non_blocking=True)
