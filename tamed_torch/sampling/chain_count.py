"""Chooses how many chains to run for `ess=`, from the request and the device. Nothing here depends on a timing."""

import math

import torch

from tamed_torch.support.ranks import Ranks

# The numbers in this file are judgements. R-hat is near 1 only once each chain has an ESS of its own of some hundreds,
# so more chains would draw more in all.
_ESS_A_CHAIN, _FEWEST_CHAINS, _USUAL_CHAINS = 250, 4, 128
# But a small state has a chain in each SIMD lane, and the lanes share one pass over the data.
_LANES, _SMALL_STATE = 16, 256
# On a GPU, a block carries a chain. Each multiprocessor gets at least two, so that one runs while the other waits at a
# barrier, and at most eight, beyond which the blocks only queue for its schedulers.
_FEWEST_BLOCKS, _MOST_BLOCKS = 2, 8
# Chains are added for a GPU's sake only while this many draws of each, in float64, fit in this share of its memory.
_EXPECTED_DRAWS, _SHARE_OF_MEMORY = 1000, 0.25


def chains_for(ess: int, size: int, device: torch.device, ranks: Ranks) -> int:
    """Return the number of chains, of `size` coordinates, that should reach this effective sample size soonest."""
    if device.type == "cuda":
        return ranks.first(_filling_a_gpu(ess, size, device, ranks.size))  # The ranks' GPUs may differ.
    if device.type != "cpu":
        return _USUAL_CHAINS
    fewest = _LANES if size <= _SMALL_STATE else _FEWEST_CHAINS
    return max(min(2 ** round(math.log2(ess / _ESS_A_CHAIN)), _USUAL_CHAINS), fewest, ranks.size)


def _filling_a_gpu(ess: int, size: int, device: torch.device, gpus: int) -> int:
    """Return a number of chains that gives every multiprocessor the same share, as far as memory allows."""
    gpu = torch.cuda.get_device_properties(device)
    processors = gpus * gpu.multi_processor_count
    wanted = min(max(round(ess / _ESS_A_CHAIN / processors), _FEWEST_BLOCKS), _MOST_BLOCKS)
    affordable = int(_SHARE_OF_MEMORY * gpu.total_memory) // (8 * _EXPECTED_DRAWS * size)  # Each rank holds all draws.
    chains = processors * min(max(wanted, -(-_USUAL_CHAINS // processors)), affordable // processors)
    return max(chains, _USUAL_CHAINS)
