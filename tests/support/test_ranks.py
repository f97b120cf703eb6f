"""Two processes on loopback. Run as a script under torchrun, this file is their program."""

import os
import socket
import subprocess
import sys

import lightning
import torch

import tamed_torch as tt
from tamed_torch.models.energies import gaussian
from tests.helpers import ROOT, cubic
from tests.sampling.test_sgld import Regression


def shared_work():
    draws = tt.sample(gaussian, 3, chains=33, draws=100, seed=1)
    result = tt.estimate(tt.TamedEulerSDE(cubic), lambda x: x[:, 0] ** 2, torch.zeros(1, 1), tol=0.02, seed=1)
    trees = tt.sample(gaussian, 3, chains=33, draws=30, method="nuts", seed=1)
    triangle = tt.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    return {
        "mclmc": tt.sample(gaussian, 3, chains=33, draws=30, method="mclmc", keep=lambda x: x[:, 0], seed=1).sd,
        "billiard": tt.sample(None, triangle, chains=33, draws=30, seed=1).values,
        "draws": draws.values,
        "trees": trees.values,
        "estimate": torch.tensor([result.value, result.error, result.cost]),
    }


def train_under_ddp():
    losses = []

    class Recording(tt.DriftLearner):
        def training_step(self, batch, batch_index):
            losses.append(super().training_step(batch, batch_index))
            return losses[-1]

    torch.manual_seed(0)
    data = tt.SeriesDataModule(torch.randn(50).cumsum(0), 1.0, batches=4)  # Every batch is the whole set.
    learner = Recording(data.units, loss="simulation", substeps=3)
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=1, **options).fit(
        learner, datamodule=data
    )
    samples = tt.SeriesDataModule(torch.randn(50, 2), ordered=False, batches=4)
    lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=1, **options).fit(
        tt.DriftLearner(samples.units, loss="score"), datamodule=samples
    )
    torch.manual_seed(int(os.environ["RANK"]))  # So each rank's optimiser draws another seed.
    lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=2, **options).fit(model := Regression())
    return {"loss": losses[0].detach(), "weights": learner.state_dict() | model.state_dict()}


def test_two_ranks_give_one_processes_results_and_train_in_step(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run([*launch, "-m", "tests.support.test_ranks", tmp_path], cwd=ROOT, env=env, check=True, timeout=300)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    for name, alone in shared_work().items():
        assert torch.equal(first[name], second[name]) and torch.allclose(first[name], alone, rtol=1e-3, atol=1e-3)
    assert first["loss"] != second["loss"]
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)


if __name__ == "__main__":
    results = shared_work()
    assert not torch.distributed.is_initialized()
    results |= train_under_ddp()
    beside_the_users_group = tt.sample(gaussian, 3, chains=33, draws=100, seed=1)
    assert torch.distributed.is_initialized() and torch.equal(beside_the_users_group.values, results["draws"])
    torch.save(results, f"{sys.argv[1]}/{os.environ['RANK']}.pt")
