"""Takes a `ConfiningDrift`'s last weights and the noise to the posterior's mode, in a few passes over all the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tamed_torch.engines.normals import normals_like
from tamed_torch.learning.data import Batch
from tamed_torch.learning.head import Head
from tamed_torch.learning.learner import DriftLearner
from tamed_torch.learning.losses import variances

_ROUNDS, _MOST_PASSES = 5, 5
_BOLDEST = 0.4
_SETTLED = 0.25  # The fall that one more step promises, in units of the log-likelihood.
_PAIRS_A_PASS, _FEWEST_PAIRS, _MOST_PAIRS = 1 << 16, 2, 16
_POINTS_A_CHUNK = 1 << 14  # So that a layer's values stay in the cache.
# Of what a fine series would tell. A coarse one's gradient is noisy along the fine details that it has blurred, so each
# round is tied to its start by this much.
_TETHER = 0.01
_SCATTER = 0.3  # And by this much of the noise in its gradient.
Gradient = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Information:
    """The curvature of the loss in the head's weights, by its source."""

    transitions: Tensor
    shape: Tensor  # Of the invariant law.
    wells: Tensor
    scatter: Tensor  # The variance that simulation adds to the gradient, most along what a coarse series has blurred.

    @cached_property
    def discount(self) -> Tensor:
        """Turns the transitions' gradient into one that is as noisy as its curvature says."""
        variance = self.transitions + self.scatter
        ridge = 1e-9 * variance.amax() * torch.eye(variance.shape[1])
        return torch.linalg.solve(variance + ridge, self.transitions).mT

    @property
    def certain(self) -> Tensor:
        """For the band. The invariant law's terms come from the same observations, so they would count them twice."""
        return self.discount @ self.transitions

    @property
    def honest(self) -> Tensor:
        """The loss insists on the wells' weights by more than the data know."""
        return self.certain + self.shape


class _Posterior:
    """Its point is the head's weights, and then the noise's."""

    def __init__(self, learner: DriftLearner, head: Head, batch: Batch, update: Callable[[int], object]) -> None:
        self._learner, self._head, self._batch, self._update = learner, head, batch, update
        noises = [learner.log_sigma, learner.mixing, learner.log_error]
        noises += [] if learner.state_noise is None else learner.state_noise.logarithm.layers[2].parameters()
        self._noises = [each for each in noises if each is not None and each.requires_grad]
        self.moving = [*head.parameters, *self._noises]
        self._count = float(len(batch[0]) if learner.log_error is None else batch[3].sum())
        self._shape = head.weights.shape
        # Simulated paths stray further than the data's.
        cloud = batch[0][:: 1 + len(batch[0]) // 4096]
        cloud = torch.cat([cloud, cloud[::2] + 0.5 * normals_like(cloud[::2], 0)])
        self._features = head.network._features(cloud).detach().cpu().double()
        self._tether, self._has_stalled = _TETHER * (not learner._is_one_step), False
        self.point = self._joined([each.detach() for each in self.moving])

    def round(self) -> float:
        """Chooses the prior, and goes to the mode. Returns the squared way there, in standard errors."""
        head, before = self._head, self._weights(self.point)
        told = information(self._learner, head, self._batch)
        slopes = self._gradients(self.point)
        interval = float(self._batch[2].mean()) * self._count / len(self._features)
        tether = self._features.T @ self._features * (self._tether * interval)
        tether = tether / variances(self._learner._standard_sigma(self._batch[0])).detach().mean(0).cpu()[:, None, None]
        occupation = told.shape + told.wells
        if not self._has_stalled:
            curvature = told.honest + told.wells
            pull = (
                _times(curvature, before) - _times(told.discount, self._weights(slopes[0])) - self._weights(slopes[1])
            )
            head.weigh_evidence(curvature, pull, gently=not self._learner._is_one_step)
        tether = tether + _SCATTER * told.scatter
        covariance = head.covariance(told.transitions + occupation + tether)
        # The invariant law holds the drift to σ², so a change of σ takes the weights along.
        dragged = 2 * _times(covariance, _times(occupation, before))
        stiffness = 2 * (_times(occupation, before) * (2 * before - dragged)).sum(1)
        noise_covariance = self._noise_covariance(stiffness)

        def penalty(point: Tensor) -> Tensor:
            weights = self._weights(point)
            pull = head.precision * weights + _times(tether, weights - before)
            return torch.cat([pull.flatten(), point.new_zeros(len(point) - pull.numel())])

        def precondition(gradient: Tensor) -> Tensor:
            own, noise = self._weights(gradient), gradient[before.numel() :]
            if self._learner.state_noise is not None:
                return torch.cat([_times(covariance, own).flatten(), noise_covariance @ noise])
            noise = noise_covariance @ torch.cat([noise[: len(own)] + (dragged * own).sum(1), noise[len(own) :]])
            return torch.cat([(_times(covariance, own) + dragged * noise[: len(own), None]).flatten(), noise])

        self.point, left = _minimised(
            lambda at: self._gradients(at).sum(0) + penalty(at),
            precondition,
            self._boldness,
            self.point,
            slopes.sum(0) + penalty(self.point),
        )
        self._move_to(self.point)
        change = self._weights(self.point) - before
        gone, remaining = float((change * _times(told.honest, change)).sum()), float(left @ precondition(left))
        # Then the curvature was too low along some detail, and so it cannot judge the prior either.
        self._has_stalled = remaining > gone + 10
        self._tether *= 8 if self._has_stalled else 1
        return gone + remaining

    def _noise_covariance(self, stiffness: Tensor) -> Tensor:
        """The inverse curvature in the noise's weights, of which `stiffness` is the invariant law's part."""
        learner, size = self._learner, len(stiffness)
        alone = self._count * (0.1 if learner._simulates else 2.0)
        curvature = alone * torch.eye(len(self.point) - self._shape.numel(), dtype=torch.float64)
        if learner.state_noise is not None:
            return (1 / (curvature.diagonal() + stiffness.mean())).diag()
        curvature.diagonal()[:size] += stiffness
        if learner.log_error is not None:
            # σ and the error can stand in for each other. Whittle's information has their shares of the spectrum.
            ratio = (2 * (learner.log_error - learner.log_sigma)).exp() / self._batch[2].mean()
            frequencies = torch.linspace(0, math.pi, 64, dtype=torch.float64)[:, None]
            own = 1 / (1 + ratio.detach().cpu() * (2 - 2 * frequencies.cos()))
            shares = torch.stack([own, 1 - own])
            places = torch.stack([torch.arange(size), len(curvature) - size + torch.arange(size)])
            blocks = (shares[:, None] * shares).mean(2) + 0.003 * torch.eye(2)[..., None]
            curvature[places[:, None], places] = alone * blocks
        return curvature.inverse()

    def _gradients(self, point: Tensor) -> Tensor:
        """Of the negative log-likelihoods of the transitions, and of the time spent in each place."""
        learner, batch, size = self._learner, self._batch, self._shape[0]
        pairs = _pairs(batch)
        points = 1 if learner._is_one_step else 2 * pairs if learner._simulates else 2 * size
        chunks = math.ceil(len(batch[0]) * points / _POINTS_A_CHUNK)
        self._move_to(point)
        learner.zero_grad()
        for number in range(chunks):
            chunk = tuple(part[number::chunks] for part in batch)
            (learner.loss(chunk, learner.hparams["seed"], number, pairs=pairs) / chunks).backward()
        gradient = self._collected()
        if isinstance(occupation := learner._occupation_loss(batch), Tensor):
            occupation.backward()
        self._update(1)
        return torch.stack([gradient, self._collected()]) * (self._count * size)

    def _collected(self) -> Tensor:
        gradient = self._joined([torch.zeros_like(each) if each.grad is None else each.grad for each in self.moving])
        self._learner.zero_grad()
        return gradient

    def _boldness(self, point: Tensor, step: Tensor) -> float:
        """Over 1 for a step that changes the drift or the noise by too much for a quadratic model to be trusted."""
        drift, change = ((self._features @ self._weights(each).T).square().mean().sqrt() for each in (point, step))
        return max(float(change / (drift + 0.1)), float(step[self._shape.numel() :].abs().max())) / _BOLDEST

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat(
            [self._head.joined(parts[:3]).flatten(), *(each.flatten().cpu().double() for each in parts[3:])]
        )

    def _weights(self, point: Tensor) -> Tensor:
        return point[: self._shape.numel()].view(self._shape)

    @torch.no_grad()
    def _move_to(self, point: Tensor) -> None:
        self._head.set(self._weights(point))
        rest = point[self._shape.numel() :].split([each.numel() for each in self._noises])
        for parameter, values in zip(self._noises, rest, strict=True):
            parameter.copy_(values.view_as(parameter))


def refine(learner: DriftLearner, head: Head, batch: Batch, update: Callable[[int], object]) -> None:
    posterior = _Posterior(learner, head, batch, update)
    for each in learner.parameters():  # Their gradients would only cost time, and this is the last pass.
        each.requires_grad_(any(each is own for own in posterior.moving))
    for _ in range(_ROUNDS):
        substeps = learner.hparams["substeps"]
        moved = posterior.round()
        if not learner._is_one_step:  # A coarse series shows how stiff its drift is only as the fit goes on.
            learner._suit_substeps(learner.stiffness(batch[0]) * float(batch[2].square().mean().sqrt()))
        if moved < 10 * batch[0].shape[1] and learner.hparams["substeps"] == substeps:
            break
    learner.zero_grad()


def information(learner: DriftLearner, head: Head, batch: Batch) -> Information:
    start, interval = batch[0], batch[2]
    if learner.log_error is not None:
        with torch.no_grad():
            start, interval = learner._innovations(*batch[:3]).states[batch[3] > 0], interval[batch[3] > 0]
    substeps = 0 if learner._is_one_step else learner.hparams["substeps"]
    transitions, scatter = head.information(learner._standard_model, learner._standard_sigma, start, interval, substeps)
    scatter = scatter * learner._simulates / _pairs(batch)
    shape, wells = torch.zeros_like(transitions), torch.zeros_like(transitions)
    if learner.modes and learner.model is head.network:
        rows = slice(None, None, 1 + len(start) // 8192)
        pull = learner._standard_model(start[rows]).detach().requires_grad_()
        flows, variance = learner._flows(start[rows], interval[rows], pull)
        features = head.network._features(start[rows]).detach()
        for mode, flow in enumerate(flows.mean(0)):
            response = (torch.autograd.grad(flow, pull, retain_graph=True)[0].T @ features).cpu().double()
            total = wells if mode < learner.modes.slow else shape
            total += response[:, :, None] * response[:, None] * (len(start) / float(variance[mode]))
    return Information(transitions, shape, wells, scatter)


def _pairs(batch: Batch) -> int:
    return min(max(_PAIRS_A_PASS // len(batch[0]), _FEWEST_PAIRS), _MOST_PAIRS)


def _minimised(
    gradient: Gradient,
    precondition: Gradient,
    boldness: Callable[[Tensor, Tensor], float],
    point: Tensor,
    slope: Tensor,
) -> tuple[Tensor, Tensor]:
    """The point and its slope. L-BFGS by gradients alone, since the loss's weights move with the model.

    torch's takes no preconditioner.
    """
    history: list[tuple[Tensor, Tensor]] = []
    reach = 1.0
    for _ in range(_MOST_PASSES):
        direction, shares = -slope, []
        for step, change in reversed(history):
            shares.append(step @ direction / (step @ change))
            direction = direction - shares[-1] * change
        direction = precondition(direction)
        for (step, change), share in zip(history, reversed(shares), strict=True):
            direction = direction + (share - change @ direction / (step @ change)) * step
        if not (fall := float(-slope @ direction)) > 2 * _SETTLED:
            break
        step = direction * min(reach, 1 / boldness(point, direction))
        new = gradient(point + step)
        rise = float(new @ direction)
        is_sane = new @ precondition(new) < 10 * slope @ precondition(slope)
        if is_sane and rise + fall > 0.01 * fall:
            history.append((step, new - slope))
        if is_sane and rise < fall:  # Else it went past the lowest point by more than the way there.
            point, slope, reach = point + step, new, min(1.0, 2 * reach)
        else:
            reach = float(step.norm() / direction.norm()) / (1.5 if is_sane else 4)
    return point, slope


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]
