"""Groups a program's nodes into loops, and decides which of them need memory and where."""

from collections import defaultdict
from dataclasses import dataclass, field

from tamed_torch.compiler import ir

# Arrays up to this size are local variables, which compilers keep in registers.
LOCAL_SIZE = 16


@dataclass(eq=False)
class Block:
    """Nodes that share one loop over `size` entries; or, with no size, one node that has loops of its own."""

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
    for old, new in program.updates:
        if all(
            place[home[reader]] < place[home[new]] or (home[reader] is home[new] and read.in_order())
            for reader, read in readers[old]
        ):
            in_place[new] = old

    last_use = {
        node: max((place[home[reader]] for reader, _ in readers[node]), default=len(blocks))
        for node in home
        if not isinstance(node, ir.Total | ir.OuterTotal) and node not in in_place
    }
    stored = {node for node, last in last_use.items() if last > place[home[node]]}
    lifetimes: dict[ir.Node, tuple[int, int]] = {
        node: (-1, len(blocks)) for node in program.nodes if isinstance(node, ir.Carried | ir.PathConstant)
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
    for node in reversed(program.nodes):
        if isinstance(node, ir.Shared | ir.Carried | ir.PathConstant):
            continue
        wanted = _own_block(node)
        first = min((blocks.index(home[reader]) for reader, _ in readers[node]), default=len(blocks))
        candidates = blocks[max(first - 1, 0) : first]
        if first < len(blocks) and isinstance(node, ir.Map):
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


def _own_block(node: ir.Node) -> Block:
    if isinstance(node, ir.Reduce):
        return Block(node.operands[0].index.size, node.size)
    return Block(node.size if isinstance(node, ir.Map | ir.Total) else None)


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
