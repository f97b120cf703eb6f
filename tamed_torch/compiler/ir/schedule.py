"""The scheduler fuses a program's nodes into loops, and decides which of them need memory and where.

Small arrays are local variables of the kernel. The others lie in the arena, which is one task's scratch memory.
"""

import bisect
import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.reroll import find_repetitions

# The time loop and the walk fill these nodes, so they live for the whole step and belong to no region.
_PERSISTENT = ir.Carried | ir.PathConstant | ir.TreeField
# A stage is rerolled only if it has over _LONG_STAGE nodes, and then only where _LONG_REPEAT nodes or more repeat in at
# least _MIN_ITERATIONS iterations. Short iterations are joined until a body has _MIN_BODY nodes. All four are
# judgements: rerolling shortens the build, but values then pass between iterations through memory.
_LONG_STAGE, _LONG_REPEAT, _MIN_ITERATIONS, _MIN_BODY = 600, 200, 6, 12


@dataclass(eq=False)
class FusionGroup:
    """A fusion group holds nodes that share one loop over `size` entries.

    If `size` is None, the group holds a single node that has loops of its own.
    """

    size: int | None
    rows: int | None = None  # A reduction sets this, since it needs the loop split into rows.
    nodes: list[ir.Node] = field(default_factory=list)


@dataclass(eq=False)
class Region:
    """A region is a run of consecutive nodes of a stage.

    An iteration is one of several similar regions that may be rerolled. Its results leave it only through the arena.
    """

    stage: str
    nodes: Sequence[ir.Node]
    is_iteration: bool
    groups: list[FusionGroup] = field(default_factory=list)


@dataclass(frozen=True)
class Schedule:
    """A schedule lists the regions in order, and the nodes that are `stored`.

    A node in the arena has an entry in `offsets`.
    """

    regions: list[Region]
    stored: set[ir.Node]
    # These updates overwrite the old state directly, as nothing reads the old values afterwards.
    in_place: dict[ir.Node, ir.Node]
    offsets: dict[ir.Node, int]
    arena_size: int


def schedule(program: ir.Program, max_in_variables: int, alignment: int) -> Schedule:
    """Schedule a program. Arrays of over `max_in_variables` entries go to the arena, at multiples of `alignment`."""
    readers = program.readers()
    regions = [region for stage, nodes in program.stages.items() for region in _regions(stage, nodes)]
    home = {node: group for region in regions for node, group in _fuse(region, readers).items()}
    order = {group: place for place, group in enumerate(group for each in regions for group in each.groups)}
    place, end = {node: order[group] for node, group in home.items()}, len(order)

    in_place: dict[ir.Node, ir.Node] = {}
    # A walk updates nothing in place, since a path may skip a node of the tree.
    for old, new in () if program.attempt else program.updates:
        if all(
            place[reader] < place[new] or (home[reader] is home[new] and read.is_identity())
            for reader, read in readers[old]
        ):
            in_place[new] = old

    for node in (*program.stages.get("inputs", ()), *(program.attempt.proposals if program.attempt else ())):
        readers[node].clear()  # The walk also reads these, at every node of the tree.
    last_use = {
        node: max((place[reader] for reader, _ in readers[node]), default=end)
        for node in home
        if not isinstance(node, ir.Total | ir.OuterTotal | ir.AddToTable) and node not in in_place
    }
    stored = {node for node, last in last_use.items() if last > place[node]}
    ends = {node: order[each.groups[-1]] for each in regions if each.is_iteration for node in each.nodes}
    lifetimes: dict[ir.Node, tuple[int, int]] = {
        node: (-1, end) for node in program.nodes if isinstance(node, _PERSISTENT)
    }
    lifetimes |= {node: (place[node], last_use[node]) for node in program.nodes if node in stored}
    outliving = {node for node, (_, last) in lifetimes.items() if last > ends.get(node, end)}
    in_arena = {node: span for node, span in lifetimes.items() if node.size > max_in_variables or node in outliving}
    offsets = _allocate(in_arena, alignment)
    arena_size = max((at + node.size for node, at in offsets.items()), default=0)
    return Schedule(regions, stored, in_place, offsets, arena_size)


def _regions(stage: str, nodes: Sequence[ir.Node]) -> Iterator[Region]:
    """Cut a stage into regions, with one for each iteration of a long repetition."""
    nodes, done = [node for node in nodes if not isinstance(node, ir.Shared | _PERSISTENT)], 0
    kinds = list(map(_kind, nodes)) if len(nodes) > _LONG_STAGE else []
    for repeat in find_repetitions(kinds, _MIN_ITERATIONS, _LONG_REPEAT):
        yield Region(stage, nodes[done : repeat.start], False)
        length = repeat.period * -(-_MIN_BODY // repeat.period)
        for start in range(repeat.start, repeat.stop - length + 1, length):
            done = start + length
            yield Region(stage, nodes[start:done], True)
    yield Region(stage, nodes[done:], False)


def _kind(node: ir.Node) -> object:
    """Return a key that is equal for nodes that could be the same statement in two iterations."""
    if not node.reads:
        return node  # An input has a name of its own, so it matches no other node.
    return type(node), getattr(node, "primitive", None), node.size, *(read.index.size for read in node.reads)


def _fuse(region: Region, readers: ir.Readers) -> dict[ir.Node, FusionGroup]:
    """Fill a region's groups, and return the group of each node.

    From the last node back, each node joins its first reader's loop if it can, and otherwise goes just before that.
    """
    groups, home = region.groups, dict[ir.Node, FusionGroup]()
    for node in reversed(region.nodes):
        wanted, near = _own_group(node), [(home[reader], read) for reader, read in readers[node] if reader in home]
        first = min((groups.index(group) for group, _ in near), default=len(groups))
        candidates = groups[max(first - 1, 0) : first]
        if near and isinstance(node, ir.Map) and all(read.is_identity() for at, read in near if at is groups[first]):
            candidates.insert(0, groups[first])
        group = next((group for group in candidates if _compatible(group, wanted)), wanted)
        if group is wanted:
            groups.insert(first, group)
        group.rows = group.rows or wanted.rows
        group.nodes.insert(0, node)
        home[node] = group
    return home


def _own_group(node: ir.Node) -> FusionGroup:
    if isinstance(node, ir.Reduce):
        return FusionGroup(node.reads[0].index.size, node.size)
    return FusionGroup(node.size if type(node) in (ir.Map, ir.Total) else None)


def _compatible(group: FusionGroup, other: FusionGroup) -> bool:
    same_rows = group.rows is None or other.rows is None or group.rows == other.rows
    return group.size is not None and group.size == other.size and same_rows


def _allocate(lifetimes: dict[ir.Node, tuple[int, int]], alignment: int) -> dict[ir.Node, int]:
    """Return an offset in the arena for each node, by first fit. Reusing dead arrays keeps a step in the cache."""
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
        size = node.size + -node.size % alignment
        at, (start, stop) = next((at, gap) for at, gap in enumerate(gaps) if gap[1] - gap[0] >= size)
        gaps[at : at + 1] = [(start + size, stop)] * (start + size < stop)
        offsets[node] = start
        heapq.heappush(living, (last, start, start + size))
    return offsets
