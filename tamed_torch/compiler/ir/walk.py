"""Writes what a kernel does inside one step's tree. `engines/walk.py` is the same walk in Python.

The lanes of a vector walk together. Each holds the depth of the next node that it needs, and sits out the rest.
Beyond its plan's arena, a walk keeps the right half at each depth above it, and going back its trail.
"""

import math
from collections.abc import Iterator, Sequence

from tamed_torch.brownian.tree import SOUND
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.statements import Writer

TALLIES = 3
_WORTH_REPEATING = 5000  # A costlier step gains less from a second copy of its code than compiling that takes.


class TreeWriter:
    def __init__(self, out: Writer, program: ir.Program, tally_port: int) -> None:
        assert program.tree is not None
        self._out, self._program, self._tree, self._tally_port = out, program, program.tree, tally_port
        self._told = {field: out.name(node) for field, node in program.told.items()}
        self._size = math.prod(self._tree.shape)
        self._kind = f"<{self._size}, {str(self._tree.areas).lower()}>"
        self._noise = [out.name(node) for node in program.noise]
        self._trail: list[ir.Node] = []
        if program.attempt and "verdict" in program.told:
            self._trail = [*program.attempt.parts, *program.noise, *program.told.values()]
        self.level_size = self._size * self._tree.noises
        self.trail_size = sum(node.size for node in self._trail)

    def begin(self) -> None:
        """Everything that a step needs at the root."""
        out = self._out
        out.stage("inputs")
        for node in self._program.told.values():
            out.declare(node)
        out.line("const Address at = {a.seed, a.first_step + row, a.first_path + group.first};")
        out.line("Place place = {1, 0};")
        self._tell()

    def walk(self, attempt: ir.Attempt) -> None:
        out = self._out
        if self._trail or self._program.cost > _WORTH_REPEATING:
            self._descend(attempt, root_is_tried=False)
            return
        # The root comes first by itself, where the compiler knows its place and keeps no account of the walk.
        out.stage("attempt")
        with out.scope(f"if (RARELY(any_lane({out.name(attempt.doubt)}[0] != splat(0))))"):
            self._descend(attempt, root_is_tried=True)
        with out.scope("else"):
            for part, proposal in zip(attempt.parts, attempt.proposals, strict=True):
                out.assign(part, f"{out.name(proposal)}[i]")

    def _descend(self, attempt: ir.Attempt, root_is_tried: bool) -> None:
        out = self._out
        out.line(f"const Array halves = arena + {out.plan.arena_size};")
        out.line("vreal wanted_depth = splat(0), splits = splat(0);")
        out.line("index taken = 0;")
        with out.scope("for (;;)"):
            if not root_is_tried:
                out.stage("attempt")
            self._judge(attempt)
            out.line(f"const auto takes = verdict != splat(0), unsound = verdict > splat({SOUND});")
            if self._trail:
                # The run forward measured the trail, so it cannot be longer; this only keeps the memory safe.
                with out.scope("if (any_lane(takes) && taken < a.trail)"):
                    out.line(f"{self._told['verdict']}[0] = verdict;")
                    for node, entry in self._trail_entries():
                        with out.loop("i", node.size):
                            out.line(f"{entry} = {out.name(node)}[i];")
                    out.line("++taken;")
            self._commit(list(zip(attempt.parts, attempt.proposals, strict=True)), "takes")
            out.line("if (place.depth == 0 && !doubted) break;")
            self._move_on()
            self._tell()
            if root_is_tried:
                out.stage("attempt", declared=True)
        if self._trail:
            with out.scope("while (taken-- > 0)"):
                for node, entry in self._trail_entries():
                    out.assign(node, entry)
                out.stage("step")
                self._commit(self._program.updates, f"{self._told['verdict']}[0] != splat(0)")

    def _judge(self, attempt: ir.Attempt) -> None:
        out = self._out
        out.line("const auto present = wanted_depth == splat(real(place.depth));")
        out.line(f"vreal verdict = select(present, splat({SOUND}), splat(0));")
        out.line(f"const bool doubted = any_lane(present & ({out.name(attempt.doubt)}[0] != splat(0)));")
        with out.scope("if (RARELY(doubted))"):
            limit = "splat(real(place.depth < a.depth ? a.budget : 0))"
            out.line(f"{self._told['spent']}[0] = select(splits >= {limit}, splat(1), splat(0));")
            out.stage("review")
            out.line(f"verdict = select(present, {out.name(attempt.verdict)}[0], splat(0));")
            for proposal, reviewed in zip(attempt.proposals, attempt.reviewed, strict=True):
                out.assign(proposal, f"{out.name(reviewed)}[i]")

    def _move_on(self) -> None:
        """To the left half if any lane splits, and else to the node after this one; or out of the loop."""
        out, noise = self._out, self._noise
        out.line("const auto halving = present & (verdict == splat(0));")
        out.line("const Place next = successor(place);")
        out.line("wanted_depth = select(present, splat(real(next.depth)), wanted_depth);")
        out.line("wanted_depth = select(halving, splat(real(place.depth + 1)), wanted_depth);")
        out.line("splits += select(halving, splat(1), splat(0));")
        if not self._trail:
            out.line("taken += any_lane(takes);")
            out.line(f"if (any_lane(unsound)) {self._tally(0, '{} + select(unsound, splat(1), splat(0))')}")
        with out.scope("if (any_lane(halving))"):
            out.line(f"const Array right = halves + place.depth * {self.level_size};")
            rights = ["right", f"right + {self._size}"][: len(noise)]
            if self._tree.halves:
                for node, right, suffix in zip(self._program.noise, rights, ("", "_area"), strict=False):
                    with out.loop("i", node.size):
                        out.line(f"{out.name(node)}[i] = {self._told['left' + suffix]}[i];")
                        out.line(f"({right})[i] = {self._told['right' + suffix]}[i];")
            else:
                self._halve(noise, rights)
            out.line("place = left_half(place);")
        with out.scope("else if (next.depth > 0)"):
            out.line("place = next;")
            for number, node in enumerate(self._program.noise):
                out.assign(node, f"halves[(place.depth - 1) * {self.level_size} + {number * self._size} + i]")
        with out.scope("else"):
            if not self._trail:
                out.line(f"if (taken > 1) {self._tally(1, '{} + splits')}")
                out.line(f"if (taken > 1) {self._tally(2, 'tt_maximum({}, splat(real(taken)))')}")
            out.line("break;")
        out.line("--allowance;")

    def _tell(self) -> None:
        """Fill the fields that follow from the place."""
        out, told = self._out, self._told
        if self._tree.walk:
            out.line(f"{told['start']}[0] = splat(real(start_of(place)));")
            out.line(f"{told['length']}[0] = splat(real(length_of(place)));")
            out.line(f"{told['root']}[0] = splat(real(root_of(place)));")
            out.line(f"{told['last']}[0] = splat(real(is_last(place)));")
        if self._tree.looks:
            with out.scope(""):
                out.line("const double look = look_within(place, a.looks[row]);")
                out.line(f"{told['look']}[0] = splat(real(look));")
                if self._tree.bridges:
                    out.line(f"draw_bridge{self._kind}({told['bridge']}, at, place, {self._noise[-1]}, look);")
        if self._tree.halves:
            self._halve(*([told[side], told.get(f"{side}_area", told[side])] for side in ("left", "right")))

    def _halve(self, lefts: Sequence[str], rights: Sequence[str]) -> None:
        arrays = ", ".join(f"{names[0]}, {names[-1]}" for names in (self._noise, lefts, rights))
        self._out.line(f"halve{self._kind}(at, place, {arrays});")

    def _commit(self, updates: Sequence[tuple[ir.Node, ir.Node]], mask: str) -> None:
        for old, new in updates:
            self._out.assign(old, f"select({mask}, {self._out.name(new)}[i], {self._out.name(old)}[i])")

    def _trail_entries(self) -> Iterator[tuple[ir.Node, str]]:
        offset = 0
        for node in self._trail:
            yield node, f"halves[a.depth * {self.level_size} + taken * {self.trail_size} + {offset} + i]"
            offset += node.size

    def _tally(self, row: int, update: str) -> str:
        where = f"a.ports[{self._tally_port}], {row}, 0, group"
        return f"store({where}, {update.format(f'load({where})')});"
