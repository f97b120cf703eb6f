"""Groups a program's nodes into loops, and decides which of them need memory and where."""

import bisect
import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.repeats import repeats

_KEPT_BY_THE_LOOP = ir.Carried | ir.PathConstant | ir.Told
# Values pass from turn to turn through memory, so code that builds quickly as it is stays unrolled.
_LONG_STAGE, _LONG_REPEAT, _FEWEST_TURNS, _SHORTEST_TURN = 600, 200, 6, 12


@dataclass(eq=False)
class Block:
    """Nodes that share one loop over `size` entries; or, with no size, one node that has loops of its own."""

    size: int | None
    rows: int | None = None  # Set by a reduction, which needs the loop split into rows.
    nodes: list[ir.Node] = field(default_factory=list)


@dataclass(eq=False)
class Section:
    """A stretch of a stage. A turn is one of several alike, and shares nothing with the rest but the arena."""

    stage: str
    nodes: Sequence[ir.Node]
    is_turn: bool
    blocks: list[Block] = field(default_factory=list)


@dataclass(frozen=True)
class Schedule:
    sections: list[Section]
    home: dict[ir.Node, Block]
    stored: set[ir.Node]
    # Updates that are written straight over the state, as nothing reads the old values afterwards.
    in_place: dict[ir.Node, ir.Node]
    offsets: dict[ir.Node, int]
    arena_size: int


def schedule(program: ir.Program, most_in_variables: int) -> Schedule:
    readers = program.readers()
    sections = [section for stage, nodes in program.stages.items() for section in _sections(stage, nodes)]
    home = {node: block for section in sections for node, block in _group(section, readers).items()}
    order = {block: place for place, block in enumerate(block for each in sections for block in each.blocks)}
    place, end = {node: order[block] for node, block in home.items()}, len(order)

    in_place: dict[ir.Node, ir.Node] = {}
    for old, new in () if program.attempt else program.updates:  # A path may sit a node out.
        if all(
            place[reader] < place[new] or (home[reader] is home[new] and read.in_order())
            for reader, read in readers[old]
        ):
            in_place[new] = old

    for node in (*program.stages.get("inputs", ()), *(program.attempt.proposals if program.attempt else ())):
        readers[node].clear()  # The tree's own code reads them too, on every node.
    last_use = {
        node: max((place[reader] for reader, _ in readers[node]), default=end)
        for node in home
        if not isinstance(node, ir.Total | ir.OuterTotal) and node not in in_place
    }
    stored = {node for node, last in last_use.items() if last > place[node]}
    ends = {node: order[each.blocks[-1]] for each in sections if each.is_turn for node in each.nodes}
    lifetimes: dict[ir.Node, tuple[int, int]] = {
        node: (-1, end) for node in program.nodes if isinstance(node, _KEPT_BY_THE_LOOP)
    }
    lifetimes |= {node: (place[node], last_use[node]) for node in program.nodes if node in stored}
    outliving = {node for node, (_, last) in lifetimes.items() if last > ends.get(node, end)}
    in_arena = {node: span for node, span in lifetimes.items() if node.size > most_in_variables or node in outliving}
    offsets = _allocate(in_arena)
    arena_size = max((at + node.size for node, at in offsets.items()), default=0)
    return Schedule(sections, home, stored, in_place, offsets, arena_size)


def _sections(stage: str, nodes: Sequence[ir.Node]) -> Iterator[Section]:
    nodes, done = [node for node in nodes if not isinstance(node, ir.Shared | _KEPT_BY_THE_LOOP)], 0
    kinds = list(map(_kind, nodes)) if len(nodes) > _LONG_STAGE else []
    for repeat in repeats(kinds, _FEWEST_TURNS, _LONG_REPEAT):
        yield Section(stage, nodes[done : repeat.start], False)
        length = repeat.period * -(-_SHORTEST_TURN // repeat.period)
        for start in range(repeat.start, repeat.stop - length + 1, length):
            done = start + length
            yield Section(stage, nodes[start:done], True)
    yield Section(stage, nodes[done:], False)


def _kind(node: ir.Node) -> object:
    if not node.reads:
        return node  # What comes from outside has a name of its own.
    return type(node), getattr(node, "primitive", None), node.size, *(read.index.size for read in node.reads)


def _group(section: Section, readers: ir.Readers) -> dict[ir.Node, Block]:
    """From the last node back, put each in its first reader's loop if it can go there, else just before."""
    blocks, home = section.blocks, dict[ir.Node, Block]()
    for node in reversed(section.nodes):
        wanted, near = _own_block(node), [(home[reader], read) for reader, read in readers[node] if reader in home]
        first = min((blocks.index(block) for block, _ in near), default=len(blocks))
        candidates = blocks[max(first - 1, 0) : first]
        if near and isinstance(node, ir.Map) and all(read.in_order() for at, read in near if at is blocks[first]):
            candidates.insert(0, blocks[first])
        block = next((block for block in candidates if _compatible(block, wanted)), wanted)
        if block is wanted:
            blocks.insert(first, block)
        block.rows = block.rows or wanted.rows
        block.nodes.insert(0, node)
        home[node] = block
    return home


def _own_block(node: ir.Node) -> Block:
    if isinstance(node, ir.Reduce):
        return Block(node.operands[0].index.size, node.size)
    return Block(node.size if type(node) in (ir.Map, ir.Total) else None)


def _compatible(block: Block, other: Block) -> bool:
    same_rows = block.rows is None or other.rows is None or block.rows == other.rows
    return block.size is not None and block.size == other.size and same_rows


def _allocate(lifetimes: dict[ir.Node, tuple[int, int]]) -> dict[ir.Node, int]:
    """First fit. Reusing the memory of dead arrays keeps a step's work in the cache."""
    offsets: dict[ir.Node, int] = {}
    living: list[tuple[int, int, int]] = []
    gaps = [(0, 1 << 62)]
    for node, (first, last) in sorted(lifetimes.items(), key=lambda item: item[1][0]):
        while living and living[0][0] < first:
            _, start, stop = heapq.heappop(living)
            at = bisect.bisect(gaps, (start, stop))
            if gaps[at][0] == stop:
                stop = gaps.pop(at)[1]
            if at and gaps[at - 1][1] == start:
                start = gaps.pop(at := at - 1)[0]
            gaps.insert(at, (start, stop))
        at, (start, stop) = next((at, gap) for at, gap in enumerate(gaps) if gap[1] - gap[0] >= node.size)
        gaps[at : at + 1] = [(start + node.size, stop)] * (start + node.size < stop)
        offsets[node] = start
        heapq.heappush(living, (last, start, start + node.size))
    return offsets
