"""On CUDA, torch takes other routes for some layers and settings. These tests call those routes on the CPU."""

import pytest
import torch
from torch import nn
from torch.backends import cuda, cudnn

import tamed_torch as tt
from tamed_torch.compiler.frontend import cells

aten = torch.ops.aten


@pytest.fixture
def fused_cells():
    """Gives the eager engine something to call in place of torch's CUDA kernels."""
    with torch.library._scoped_library("aten", "IMPL") as library:
        for name, function in cells.DECOMPOSITIONS.items():
            library.impl(name, function, "CPU")
        yield


def assert_fuses_like(drift, reference, weights, kernel_steps):
    x0, results = torch.randn(6, 3, requires_grad=True), []
    for function, engine in ((drift, "fused"), (reference, "eager")):
        end = tt.TamedEulerSDE(function, 0.1, 0.1, engine=engine, check=False)(x0, 4, seed=0)
        results.append((end, *torch.autograd.grad(end.sin().sum(), [x0, *weights])))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)
    assert kernel_steps == {"forward": 4, "backward": 4}


def gates(cell, x, hidden):
    return x @ cell.weight_ih.T, hidden @ cell.weight_hh.T


@pytest.mark.parametrize("bias", [True, False])
def test_the_fused_gru_cell_compiles(bias, fused_cells, kernel_steps):
    cell = nn.GRUCell(3, 3, bias)

    def drift(x):
        return aten._thnn_fused_gru_cell(*gates(cell, x, x.sin()), x.sin(), cell.bias_ih, cell.bias_hh)[0]

    assert_fuses_like(drift, lambda x: cell(x, x.sin()), list(cell.parameters()), kernel_steps)


@pytest.mark.parametrize("used", [(0,), (1,), (0, 1)])
def test_the_fused_lstm_cell_compiles(used, fused_cells, kernel_steps):
    cell = nn.LSTMCell(3, 3, bias=len(used) == 2)

    def drift(x):
        results = aten._thnn_fused_lstm_cell(*gates(cell, x, x.sin()), x.cos(), cell.bias_ih, cell.bias_hh)
        return sum(results[at] for at in used)

    assert_fuses_like(
        drift, lambda x: sum(cell(x, (x.sin(), x.cos()))[at] for at in used), list(cell.parameters()), kernel_steps
    )


@pytest.mark.skipif(not hasattr(aten, "_fused_rms_norm_backward"), reason="this torch has no fused RMS norm")
def test_the_fused_rms_norm_compiles(kernel_steps):
    class Fused(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x, weight):
            result, scale = aten._fused_rms_norm(x, [3], weight, 1e-3)
            ctx.save_for_backward(x, scale, weight)
            return result

        @staticmethod
        def backward(ctx, grad):
            x, scale, weight = ctx.saved_tensors
            return aten._fused_rms_norm_backward(grad, x, [3], scale, weight, [True, True])

    norm, backward = nn.RMSNorm(3, 1e-3), aten._fused_rms_norm_backward.default
    with torch.library._scoped_library("aten", "IMPL") as library:
        library.impl(backward, torch._decomp.decomposition_table[backward], "CPU")
        assert_fuses_like(lambda x: Fused.apply(x, norm.weight * 1), norm, [norm.weight], kernel_steps)


@pytest.mark.parametrize("precision", ["highest", "high", "medium"])
def test_a_step_may_read_the_switches_for_tf32(precision):
    def switches():
        return cuda.matmul.allow_tf32, cudnn.allow_tf32, torch.get_float32_matmul_precision(), cudnn.conv.fp32_precision

    newer = [(each, each.fp32_precision) for each in (cuda.matmul, torch.backends.mkldnn.matmul)]
    torch.set_float32_matmul_precision(precision)
    try:
        before = switches()
        assert tt.TamedEulerSDE(lambda x: switches() and -x).explain(torch.ones(4, 1), 100).startswith("fused")
        assert switches() == before
    finally:
        torch.set_float32_matmul_precision("highest")
        for each, setting in newer:
            each.fp32_precision = setting
