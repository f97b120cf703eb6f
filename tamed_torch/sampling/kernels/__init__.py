"""The sampler kernels, and the one table that knows their names. A new kernel is one file here and one row."""

from tamed_torch.sampling.kernels import base, billiard, mams, mclmc, nuts, tempered, thmc, tmala, tula

KERNELS: dict[str, type[base.SamplerKernel]] = {
    "thmc": thmc.TamedHMC,
    "nuts": nuts.NoUTurn,
    "mams": mams.AdjustedMicrocanonical,
    "mclmc": mclmc.MicrocanonicalLangevin,
    "billiard": billiard.Billiard,
    "tempered": tempered.ParallelTempering,
    "tmala": tmala.TamedMALA,
    "tula": tula.TamedULA,
}
