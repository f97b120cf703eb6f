from typing import NamedTuple

import pytest
import torch

from tamed_torch.carry import Layout, Signature
from tamed_torch.engines.choice import choose
from tamed_torch.loop import Feed, Normal, Span


class Phase(NamedTuple):
    position: torch.Tensor
    velocity: torch.Tensor


def test_parts_are_found_by_name_in_any_order():
    layout = Layout({"count": None, "phase": Phase(None, None), "rest": (None, None)})
    assert layout.pack({"rest": (4, 5), "phase": Phase(2, 3), "count": 1}) == (1, 2, 3, 4, 5)
    assert layout.unpack([1, 2, 3, 4, 5])["phase"].velocity == 3
    assert list(layout.unpack([1, 2, 3])) == ["count", "phase"]


@pytest.mark.parametrize("parts", [{"a": 1}, {"a": 1, "c": 2}, {"a": 1, "b": 2, "c": 3}])
def test_a_missing_or_misspelt_part_is_refused(parts):
    with pytest.raises(KeyError, match="expected the parts"):
        Layout({"a": None, "b": None}).pack(parts)


def test_a_named_loop_runs_on_both_engines(engine):
    carry = {"phase": Phase(torch.zeros(3, 1), torch.zeros(3, 1)), "count": torch.zeros(3, 1)}
    force = Feed(lambda steps: torch.tensor(steps, dtype=torch.float32))
    signature = Signature(carry, {"unused": Normal((1,), needed="force")}, {"force": force})

    def step(carry, inputs):
        position, velocity = carry["phase"]
        return {"count": carry["count"] + 1, "phase": Phase(position + velocity, velocity + inputs["force"])}

    state, span = signature.state.pack(carry), Span(range(5), 0)
    end = signature.state.unpack(choose(signature.loop(step), state, span, engine).run(state, span).state)
    assert [part.unique().item() for part in (*end["phase"], end["count"])] == [0 + 0 + 1 + 3 + 6, 10, 5]
    assert signature.normals[0].needed == 4


def test_two_normals_may_not_share_a_stream():
    with pytest.raises(ValueError, match="a stream of its own"):
        Signature({"x": None}, {"move": Normal((2,)), "test": Normal((2,))}, {})
