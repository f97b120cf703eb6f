"""Copies arrays from the host to a device, without waiting for the device."""

import numpy as np
import torch
from torch import Tensor


def uploaded(values: np.ndarray, device: torch.device) -> Tensor:
    """Return a copy of `values` on `device`. From memory that is not pinned, CUDA may first finish all its work."""
    if device.type != "cuda":
        return torch.tensor(values, device=device)
    pinned = torch.empty(
        values.shape, dtype=(host := torch.tensor(values, device="cpu")).dtype, device="cpu", pin_memory=True
    )
    return pinned.copy_(host).to(device, non_blocking=True)
