"""Spells out the fused GRU and LSTM cells, which torch uses on CUDA and for which it has no decomposition.

A workspace holds what the backward pass needs, in the same order as in torch's own kernels.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def _biased(gates: Tensor, bias: Tensor | None) -> Tensor:
    return gates if bias is None else gates + bias


def gru(
    from_input: Tensor, from_hidden: Tensor, hidden: Tensor, input_bias: Any = None, hidden_bias: Any = None
) -> tuple[Tensor, Tensor]:
    reset_x, update_x, new_x = _biased(from_input, input_bias).chunk(3, 1)
    reset_h, update_h, new_h = _biased(from_hidden, hidden_bias).chunk(3, 1)
    reset, update = (reset_x + reset_h).sigmoid(), (update_x + update_h).sigmoid()
    new = (new_x + reset * new_h).tanh()
    return new + update * (hidden - new), torch.cat([reset, update, new, hidden, new_h], 1)


def gru_backward(grad: Tensor, workspace: Tensor, has_bias: bool) -> tuple[Tensor | None, ...]:
    reset, update, new, hidden, new_h = workspace.chunk(5, 1)
    by_new = grad * (1 - update) * (1 - new * new)
    by_gates = [by_new * new_h * reset * (1 - reset), grad * (hidden - new) * update * (1 - update)]
    sides = torch.cat([*by_gates, by_new], 1), torch.cat([*by_gates, by_new * reset], 1)
    return *sides, grad * update, *(side.sum(0) if has_bias else None for side in sides)


def lstm(
    from_input: Tensor, from_hidden: Tensor, cell: Tensor, input_bias: Any = None, hidden_bias: Any = None
) -> tuple[Tensor, Tensor, Tensor]:
    admit, forget, new, output = (_biased(from_input, input_bias) + _biased(from_hidden, hidden_bias)).chunk(4, 1)
    admit, forget, new, output = admit.sigmoid(), forget.sigmoid(), new.tanh(), output.sigmoid()
    cell = forget * cell + admit * new
    return output * cell.tanh(), cell, torch.cat([admit, forget, new, output], 1)


def lstm_backward(
    by_hidden: Tensor | None, by_cell: Tensor | None, before: Tensor, after: Tensor, workspace: Tensor, has_bias: bool
) -> tuple[Tensor | None, ...]:
    if by_hidden is None and by_cell is None:
        return None, None, None
    admit, forget, new, output = workspace.chunk(4, 1)
    by_hidden, squashed = torch.zeros_like(after) if by_hidden is None else by_hidden, after.tanh()
    grad = _biased(by_hidden * output * (1 - squashed * squashed), by_cell)
    by_gates = (
        grad * new * admit * (1 - admit),
        grad * before * forget * (1 - forget),
        grad * admit * (1 - new * new),
        by_hidden * squashed * output * (1 - output),
    )
    gates = torch.cat(by_gates, 1)
    return gates, grad * forget, gates.sum(0) if has_bias else None


DECOMPOSITIONS: dict[str, Callable[..., Any]] = {
    "_thnn_fused_gru_cell": gru,
    "_thnn_fused_gru_cell_backward": gru_backward,
    "_thnn_fused_lstm_cell": lstm,
    "_thnn_fused_lstm_cell_backward_impl": lstm_backward,
}
