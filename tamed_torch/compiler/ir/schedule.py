"""Groups a program's nodes into loops, and decides which of them need memory and where."""

from collections import defaultdict
from dataclasses import dataclass, field

from tamed_torch.compiler.ir import nodes as ir

# Arrays up to this size are local variables, which compilers keep in registers.
LOCAL_SIZE = 16
_KEPT_BY_THE_LOOP = ir.Carried | ir.PathConstant | ir.Told


@dataclass(eq=False)
class Block:
    """Nodes that share one loop over `size` entries; or, with no size, one node that has loops of its own."""

    stage: str
    size: int | None
    rows: int | None = None  # Set by a reduction, which needs the loop split into rows.
    nodes: list[ir.Node] = field(default_factory=list)


@dataclass(frozen=True)
class Schedule:
    blocks: list[Block]
    stored: set[ir.Node]
    # Updates that are written straight over the state, as nothing reads the old values afterwards.
    in_place: dict[ir.Node, ir.Node]
    offsets: dict[ir.Node, int]
    arena_size: int


def schedule(program: ir.Program) -> Schedule:
    readers: dict[ir.Node, list[tuple[ir.Node, ir.Read]]] = defaultdict(list)
    for node in program.nodes:
        for read in node.reads:
            readers[read.node].append((node, read))
    blocks, home = _group(program, readers)
    place = {block: position for position, block in enumerate(blocks)}

    in_place: dict[ir.Node, ir.Node] = {}
    for old, new in () if program.attempt else program.updates:  # A path may sit a node out.
        if all(
            place[home[reader]] < place[home[new]] or (home[reader] is home[new] and read.in_order())
            for reader, read in readers[old]
        ):
            in_place[new] = old

    for node in (*program.stages.get("inputs", ()), *(program.attempt.proposals if program.attempt else ())):
        readers[node].clear()  # The tree's own code reads them too, on every node.
    last_use = {
        node: max((place[home[reader]] for reader, _ in readers[node]), default=len(blocks))
        for node in home
        if not isinstance(node, ir.Total | ir.OuterTotal) and node not in in_place
    }
    stored = {node for node, last in last_use.items() if last > place[home[node]]}
    lifetimes: dict[ir.Node, tuple[int, int]] = {
        node: (-1, len(blocks)) for node in program.nodes if isinstance(node, _KEPT_BY_THE_LOOP)
    }
    lifetimes |= {node: (place[home[node]], last_use[node]) for node in program.nodes if node in stored}
    offsets = _allocate({node: span for node, span in lifetimes.items() if node.size > LOCAL_SIZE})
    return Schedule(blocks, stored, in_place, offsets, max((at + node.size for node, at in offsets.items()), default=0))


def _group(
    program: ir.Program, readers: dict[ir.Node, list[tuple[ir.Node, ir.Read]]]
) -> tuple[list[Block], dict[ir.Node, Block]]:
    """From the last node back, put each in its first reader's loop if it can go there, else just before."""
    blocks: list[Block] = []
    home: dict[ir.Node, Block] = {}
    for stage, node in reversed([(stage, node) for stage, nodes in program.stages.items() for node in nodes]):
        if isinstance(node, ir.Shared | _KEPT_BY_THE_LOOP):
            continue
        wanted, end = _own_block(stage, node), sum(block.stage == stage for block in blocks)
        first = min([end, *(blocks.index(home[reader]) for reader, _ in readers[node])])
        candidates = blocks[max(first - 1, 0) : first]
        if first < end and isinstance(node, ir.Map):
            reads = [read for reader, read in readers[node] if home[reader] is blocks[first]]
            if all(read.in_order() for read in reads):
                candidates.insert(0, blocks[first])
        block = next((block for block in candidates if _compatible(block, wanted)), wanted)
        if block is wanted:
            blocks.insert(first, block)
        block.rows = block.rows or wanted.rows
        block.nodes.insert(0, node)
        home[node] = block
    return blocks, home


def _own_block(stage: str, node: ir.Node) -> Block:
    if isinstance(node, ir.Reduce):
        return Block(stage, node.operands[0].index.size, node.size)
    return Block(stage, node.size if isinstance(node, ir.Map | ir.Total) else None)


def _compatible(block: Block, other: Block) -> bool:
    same_rows = block.rows is None or other.rows is None or block.rows == other.rows
    return block.size is not None and block.size == other.size and same_rows


def _allocate(lifetimes: dict[ir.Node, tuple[int, int]]) -> dict[ir.Node, int]:
    """First fit. Reusing the memory of dead arrays keeps a step's work in the cache."""
    offsets: dict[ir.Node, int] = {}
    for node, (start, _) in sorted(lifetimes.items(), key=lambda item: item[1][0]):
        offset = 0
        for taken, size in sorted((at, other.size) for other, at in offsets.items() if lifetimes[other][1] >= start):
            if offset + node.size <= taken:
                break
            offset = max(offset, taken + size)
        offsets[node] = offset
    return offsets
