"""The sampler kernels, and the one table that knows their names. A new kernel is one file here and one row."""

from tamed_torch.sampling.kernels import base, nuts, tempered, thmc, tmala, tula

KERNELS: dict[str, type[base.SamplerKernel]] = {
    "thmc": thmc.TamedHMC,
    "nuts": nuts.NoUTurn,
    "tempered": tempered.ParallelTempering,
    "tmala": tmala.TamedMALA,
    "tula": tula.TamedULA,
}
