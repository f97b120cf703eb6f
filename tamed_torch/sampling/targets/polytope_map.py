"""The map from free coordinates onto a polytope's affine hull. Unlike the other maps, it leaves walls."""

import torch
from torch import Tensor

from tamed_torch.sampling.targets.bijections import Bijection, Shape
from tamed_torch.sampling.targets.polytope import Polytope
from tamed_torch.support.precision import in_float64

# Judgements: the faces move inward by this many roundings, so that a rounded draw is still inside. A start may miss the
# body by this share of its width, and is moved this share toward the centre if it is that near to a face.
_MARGIN, _NEAR = 4, 1e-3


class PolytopeMap(Bijection):
    """The map x = centre + axes·y. The body is faces·y ≤ 1, which holds the unit ball."""

    def __init__(self, body: Polytope, is_uniform: bool) -> None:
        from tamed_torch.sampling.targets.interior import frame  # SciPy takes a while to import.

        self.body, (self._centre, self._axes, self.faces) = body, map(torch.from_numpy, frame(body, is_uniform))
        self.fixed = (self._axes == 0).all(1)

    def free_shape(self, shape: Shape) -> Shape:
        return (self._axes.shape[1],)

    def forward(self, free: Tensor) -> tuple[Tensor, None]:
        return self._centre.to(free) + free @ self._axes.to(free).T, None

    def value(self, free: Tensor, dtype: torch.dtype) -> Tensor:
        return self.forward(in_float64(free))[0].to(free.device, dtype)

    def inverse(self, value: Tensor) -> Tensor:
        units = self._axes.norm(dim=1).masked_fill(self.fixed, 1)
        offset = (value.to(self._centre) - self._centre) / units
        free = offset @ torch.linalg.pinv(self._axes / units[:, None]).T
        rounding = 8 * torch.finfo(value.dtype).eps * value.to(self._centre).abs() / units
        is_off = (offset - free @ self._axes.T / units).abs() > _NEAR + rounding.norm(dim=1, keepdim=True)
        reach = self._reach(free)
        if (is_outside := is_off.any(1) | ~(reach <= 1 + _NEAR)).any():
            chain = int(is_outside.nonzero()[0])
            raise ValueError(f"the start of chain {chain} is outside the Polytope; leave init out, and one is found")
        return (free * ((1 - _NEAR) / reach.clamp_min(1 - _NEAR))[:, None]).to(value)

    def start(self, normals: Tensor) -> Tensor:
        return normals * (0.7 / self._reach(normals).clamp_min(0.7))[:, None]

    def blurred(self, free: Tensor) -> Tensor:
        roundings = _MARGIN + 100 / max(1, len(self.faces))  # With many faces, some are near by chance.
        return self._reach(free) > 1 - roundings * torch.finfo(free.dtype).eps

    def excludes(self, free: Tensor) -> Tensor:
        """Return, for each chain, whether it is outside the body."""
        return self._reach(free) > self.bound(free.dtype) + _MARGIN * torch.finfo(free.dtype).eps

    def coarseness(self, free: Tensor, dtype: torch.dtype) -> float:
        """Return the largest share of a face's mean slack by which rounding these points to `dtype` moves it."""
        x = self.value(free, torch.float64).cpu()
        slack = self.body.b - x @ self.body.A.T
        rounding = torch.finfo(dtype).eps / 2 * (x.abs().mean(0) @ self.body.A.abs().T)
        moves = (self.body.A @ self._axes).norm(dim=1) > 1e-12 * self.body.A.abs() @ self._axes.norm(dim=1)
        return float(torch.cat([(rounding / slack.mean(0).abs())[moves], rounding.new_zeros(1)]).max())

    @staticmethod
    def bound(dtype: torch.dtype) -> float:
        return 1 - _MARGIN * torch.finfo(dtype).eps

    def _reach(self, free: Tensor) -> Tensor:
        """Return how far each point is along its way from the centre to the boundary."""
        return (free @ self.faces.to(free).T).amax(1) if len(self.faces) else torch.zeros_like(free[:, 0])
