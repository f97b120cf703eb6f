"""Takes a `ConfiningDrift`'s last layer, or a user's formula, to its optimum, in a few passes over all the data."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tamed_torch.engines.normals import normals_like
from tamed_torch.learning.last_layer import LastLayer
from tamed_torch.learning.objective import PAIRS, Objective
from tamed_torch.learning.observations import Batch, Ordered, Windows, select
from tamed_torch.networks import StateNoise, last_layer_inputs

# Every number here is a judgement. The counts trade time for how closely the mode is reached.
_ROUNDS, _MOST_PASSES = 5, 5  # Each round chooses a prior, and then takes up to this many passes of L-BFGS.
_TRUST_RADIUS = 0.4  # The largest relative change of the drift, or change of log σ, in one step.
_SETTLED = 0.25  # L-BFGS stops when a step promises less than this, in units of the log-likelihood.
_PAIRS_A_PASS, _FEWEST_PAIRS, _MOST_PAIRS = 1 << 16, 2, 16  # The pairs of simulations in all, and from each start.
_POINTS_A_CHUNK = 1 << 14  # This is meant to keep a layer's values in the processor's cache.
# A coarse series has a noisy gradient along the fine details that it has blurred, so each round is tied to its start.
# The tie is the first share of the information that a fine series would have, plus the second share of the variance
# that simulation adds to the gradient. A stronger tie is safer, but needs more rounds.
_DAMPING, _DAMPING_BY_VARIANCE = 0.01, 0.3
# A formula has this many rounds to come within this squared distance of its optimum, in standard errors.
_POLISHES, ARRIVED = 20, 0.01
UNSEEN = 1e-6  # A direction whose gradients are this small beside the largest is lost in float32's rounding.
VectorMap = Callable[[Tensor], Tensor]


class Information(NamedTuple):
    """The curvature of the loss in the last layer's weights, by its source. Each part is (d, features, features)."""

    transitions: Tensor
    fast_modes: Tensor  # The occupation term's part for the shape of the invariant law.
    slow_modes: Tensor  # Its part for the weights of the wells, on which the loss insists by more than the data know.
    simulation_variance: Tensor  # What simulation adds to the gradient, most along what a coarse series has blurred.
    discount: Tensor  # It turns the transitions' gradient into one that is as noisy as its curvature says.

    @property
    def effective(self) -> Tensor:
        """Return the information for the confidence band. The occupation term would count each observation twice."""
        return self.discount @ self.transitions


class _Posterior:
    """The negative log-posterior, as a function of one vector: the last layer's weights and then the noise's."""

    def __init__(self, objective: Objective, layer: LastLayer, batch: Ordered, update: Callable[[int], object]) -> None:
        self._objective, self._layer, self._batch, self._update = objective, layer, batch, update
        model = self._model = objective.model
        noises = [model.log_sigma, model.mixing, model.log_error]
        noises += (
            model.state_noise.logarithm.layers[2].parameters() if isinstance(model.state_noise, StateNoise) else []
        )
        self._noises = [each for each in noises if each is not None and each.requires_grad]
        self.parameters, self._shape = [*layer.parameters, *self._noises], layer.weights.shape
        self._count = float(batch.counted.sum() if isinstance(batch, Windows) else len(batch.states))
        states = batch.states[:: 1 + len(batch.states) // 4096]
        states = torch.cat([states, states[::2] + 0.5 * normals_like(states[::2], 0)])  # Simulated paths stray further.
        self._features = last_layer_inputs(layer.network, states).detach().cpu().double()
        self._damping, self._has_stalled = _DAMPING * (not objective.is_one_step), False
        self._point = self._as_vector(*self.parameters)

    def round(self) -> float:
        """Choose the prior and go to the mode. Return the squared distance to the mode, in standard errors."""
        layer, (before, _) = self._layer, self._split(self._point)
        known, gradients = information(self._objective, layer, self._batch), self._gradients(self._point)
        justified, occupation = known.effective + known.fast_modes, known.fast_modes + known.slow_modes
        if not self._has_stalled:
            curvature = justified + known.slow_modes
            of_transitions, of_occupation = (self._split(each)[0] for each in gradients)
            vector = _times(curvature, before) - _times(known.discount, of_transitions) - of_occupation
            layer.choose_prior(curvature, vector, cautiously=not self._objective.is_one_step)
        time = float(self._batch.intervals.mean()) * self._count / len(self._features)
        diffusion = self._model.variances(self._batch.states, self._batch.times).detach().mean(0).cpu()
        damping = self._features.T @ self._features * (self._damping * time) / diffusion[:, None, None]
        damping = damping + _DAMPING_BY_VARIANCE * known.simulation_variance
        covariance = layer.covariance(known.transitions + occupation + damping)
        # The invariant law holds the drift in proportion to σ², so a change of log σ takes the weights along.
        coupling = 2 * _times(covariance, _times(occupation, before))
        noise_covariance = self._noise_covariance(2 * (_times(occupation, before) * (2 * before - coupling)).sum(1))

        def total(point: Tensor, gradients: Tensor | None = None) -> Tensor:
            """Return the gradient of the loss, the prior and the damping together."""
            weights, noise = self._split(point)
            penalty = layer.precision * weights + _times(damping, weights - before)
            gradients = self._gradients(point) if gradients is None else gradients
            return gradients.sum(0) + torch.cat([penalty.flatten(), torch.zeros_like(noise)])

        def precondition(gradient: Tensor) -> Tensor:
            own, noise = self._split(gradient)
            if self._model.state_noise is not None:
                return torch.cat([_times(covariance, own).flatten(), noise_covariance @ noise])
            noise = noise_covariance @ torch.cat([noise[: len(own)] + (coupling * own).sum(1), noise[len(own) :]])
            return torch.cat([(_times(covariance, own) + coupling * noise[: len(own), None]).flatten(), noise])

        self._point, left = _lbfgs(
            total, precondition, self._point, total(self._point, gradients), step_size=self._step_size
        )
        self._move_to(self._point)
        change = self._split(self._point)[0] - before
        gone, remaining = float((change * _times(justified, change)).sum()), float(left @ precondition(left))
        # A stall means that the curvature was too low along some detail, so it cannot judge the prior either.
        self._has_stalled = remaining > gone + 10
        self._damping *= 8 if self._has_stalled else 1
        return gone + remaining

    def _noise_covariance(self, of_occupation: Tensor) -> Tensor:
        """Return the inverse curvature in the noise's weights, given the occupation term's curvature in log σ."""
        model, size = self._model, len(of_occupation)
        alone = self._count * (0.1 if self._objective.simulates else 2.0)  # A Gaussian's information in log σ is 2.
        curvature = alone * torch.eye(len(self._split(self._point)[1]), dtype=torch.float64)
        if model.state_noise is not None:
            return (1 / (curvature.diagonal() + of_occupation.mean())).diag()
        curvature.diagonal()[:size] += of_occupation
        if model.log_error is not None:
            # σ and the error can stand in for each other. Whittle's information has their shares of the spectrum.
            ratio = (2 * (model.log_error - model.log_sigma)).exp() / self._batch.intervals.mean()
            frequencies = torch.linspace(0, math.pi, 64, dtype=torch.float64)[:, None]
            own = 1 / (1 + ratio.detach().cpu() * (2 - 2 * frequencies.cos()))
            shares = torch.stack([own, 1 - own])
            places = torch.stack([torch.arange(size), len(curvature) - size + torch.arange(size)])
            blocks = (shares[:, None] * shares).mean(2) + 0.003 * torch.eye(2)[..., None]
            curvature[places[:, None], places] = alone * blocks
        return curvature.inverse()

    def _gradients(self, point: Tensor) -> Tensor:
        """Return two rows: the gradient of the transitions' loss, and that of the occupation term."""
        objective, batch, size, pairs = self._objective, self._batch, self._shape[0], _pairs(self._batch)
        points = 1 if objective.is_one_step else 2 * pairs if objective.simulates else 2 * size
        chunks = math.ceil(len(batch.states) * points / _POINTS_A_CHUNK)
        self._move_to(point)
        by_weight = zip(*_gradients_by_chunk(objective, batch, self.parameters, chunks, pairs), strict=True)
        rows = point.new_zeros(2, len(point))
        rows[0] = self._as_vector(*(sum(others, first) for first, *others in by_weight))
        if isinstance(occupation := objective.occupation_loss(batch), Tensor):
            rows[1] = self._as_vector(*torch.autograd.grad(occupation, self.parameters, materialize_grads=True))
        self._update(1)
        return rows * (self._count * size)

    def _step_size(self, point: Tensor, step: Tensor) -> float:
        """Return the size of a step in trust radii. Beyond 1, a quadratic model of the loss is not trusted."""
        drift, change = ((self._features @ self._split(each)[0].T).square().mean().sqrt() for each in (point, step))
        return max(float(change / (drift + 0.1)), *self._split(step)[1].abs().tolist(), 0.0) / _TRUST_RADIUS

    def _as_vector(self, weight: Tensor, bias: Tensor, coefficients: Tensor, *noises: Tensor) -> Tensor:
        return flat([self._layer.as_matrix(weight, bias, coefficients), *noises])

    def _split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Return the last layer's part of a vector, as a matrix, and the noise's part."""
        return vector[: self._shape.numel()].view(self._shape), vector[self._shape.numel() :]

    def _move_to(self, point: Tensor) -> None:
        weights, noise = self._split(point)
        self._layer.set(weights)
        assign(self._noises, noise)


def refine(objective: Objective, layer: LastLayer, batch: Ordered, update: Callable[[int], object]) -> None:
    """Take the last layer and the noise to the posterior's mode. The other weights stay as they are."""
    posterior, model = _Posterior(objective, layer, batch, update), objective.model
    for _ in range(_ROUNDS):
        substeps, moved = objective.substeps, posterior.round()
        if not objective.is_one_step:  # A coarse series shows how stiff its drift is only as the fit goes on.
            objective.raise_substeps(
                model.stiffness(batch.states, batch.times) * float(batch.intervals.square().mean().sqrt())
            )
        if moved < 10 * batch.states.shape[1] and objective.substeps == substeps:
            break


def polish(objective: Objective, batch: Batch) -> float:
    """Take a formula's few parameters, and the size of the noise, to the least loss on the whole batch.

    The covariance of the gradient over chunks of the batch is the Fisher information. As a preconditioner it undoes
    the parameters' units and correlations, and it measures the distance to the optimum in standard errors. The result
    is that distance if the fit has not converged, and otherwise 0.
    """
    model = objective.model
    noises: list[Any] = [model.log_sigma, model.mixing, model.log_error]
    noises += [model.state_noise.logarithm.layers[2].bias] if isinstance(model.state_noise, StateNoise) else []
    own = [each for each in model.network.parameters() if each.requires_grad]
    weights, size = own + [each for each in noises if each is not None and each.requires_grad], len(flat(own))
    point = start = flat(weights)
    count = min(4 * len(start) + 16, len(batch.states) // 2)  # A covariance needs several chunks for each parameter.

    def gradients(point: Tensor) -> Tensor:
        """Move to `point`, and return a row for each chunk: the gradient of its summed loss."""
        assign(weights, point)
        rows = torch.stack([flat(each) for each in _gradients_by_chunk(objective, batch, weights, count, PAIRS)])
        return rows * getattr(batch, "next_states", batch.states).numel()

    def step_size(point: Tensor, step: Tensor) -> float:
        return max([1.0, *(step[size:].abs() / _TRUST_RADIUS).tolist()])

    distances: list[float] = []
    with objective.no_worse(batch):
        while (rows := gradients(point)).isfinite().all():
            gradient, sizes = rows.sum(0), rows.norm(dim=0).clamp_min(1e-30)
            root = torch.linalg.pinv((rows - rows.mean(0)) / sizes, rtol=UNSEEN) / sizes[:, None]
            distances.append(float((gradient @ root).square().sum()))
            if distances[-1] < ARRIVED or len(distances) > _POLISHES:
                break
            point, left = _lbfgs(
                lambda at: gradients(at).sum(0), (root @ root.T).mv, point, gradient, ARRIVED / 20, step_size
            )
            if left is gradient:  # No step helped.
                break
        assign(weights, point)
    if not distances:
        return math.inf
    # Sampling error alone puts the truth at half of this limit. A small network has no sharp optimum, and from so
    # near a start it has only overfitted on the way.
    if distances[-1] >= ARRIVED and distances[0] <= 2 * len(start):
        assign(weights, start)
    distance = distances[0] if torch.equal(flat(weights), start) else distances[-1]
    return math.sqrt(distance) if distance > 2 * len(start) else 0.0


def information(objective: Objective, layer: LastLayer, batch: Ordered) -> Information:
    """Return what a batch tells about the weights of `layer`, near the current model."""
    model, modes, start, interval = objective.model, objective.modes, batch.states, batch.intervals
    times = batch.times
    if isinstance(batch, Windows):
        times = batch.time_of_each()[batch.counted > 0]
        with torch.no_grad():
            start, interval = objective.innovations(batch).states[batch.counted > 0], interval[batch.counted > 0]
    transitions, added = layer.fisher(model, start, times, interval, 0 if objective.is_one_step else objective.substeps)
    added = added * objective.simulates / _pairs(batch)
    fast, slow = torch.zeros_like(transitions), torch.zeros_like(transitions)
    if modes and model.network is layer.network:
        z, interval = (each[:: 1 + len(start) // 8192] for each in (start, interval))
        drift, features = model(z).detach().requires_grad_(), last_layer_inputs(layer.network, z).detach()
        flows, variance = modes.flows(z, interval, drift, model.sigma(z), not objective.is_one_step)
        for mode, flow in enumerate(flows.mean(0)):
            sensitivity = (torch.autograd.grad(flow, drift, retain_graph=True)[0].T @ features).cpu().double()
            total = slow if mode < modes.slow else fast
            total += sensitivity[:, :, None] * sensitivity[:, None] * (len(start) / float(variance[mode]))
    ridge = 1e-9 * (transitions + added).amax() * torch.eye(added.shape[1])
    return Information(transitions, fast, slow, added, torch.linalg.solve(transitions + added + ridge, transitions).mT)


def _gradients_by_chunk(objective: Objective, batch: Batch, weights: Any, chunks: int, pairs: int) -> Iterator[Any]:
    """Yield each chunk's share of the gradient of the mean loss, as a tensor for each of the weights."""
    for number in range(chunks):
        loss = objective.loss(select(batch, slice(number, None, chunks)), objective.seed, number, pairs)
        yield torch.autograd.grad(loss / chunks, weights, materialize_grads=True)


def _pairs(batch: Ordered) -> int:
    """Return the number of antithetic pairs to simulate from each start."""
    return min(max(_PAIRS_A_PASS // len(batch.states), _FEWEST_PAIRS), _MOST_PAIRS)


def _lbfgs(
    gradient_at: VectorMap, precondition: VectorMap, point: Tensor, gradient: Tensor, settled: float = _SETTLED,
    step_size: Callable[..., float] = lambda point, step: 1,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """Minimise by preconditioned L-BFGS from `point`, and return the last point with its gradient.

    It uses gradients alone, because the weights inside the loss move with the model. torch's own L-BFGS takes no
    preconditioner.
    """
    history: list[tuple[Tensor, Tensor]] = []
    longest = 1.0
    for _ in range(_MOST_PASSES):
        direction, shares = -gradient, []
        for step, change in reversed(history):
            shares.append(step @ direction / (step @ change))
            direction = direction - shares[-1] * change
        direction = precondition(direction)
        for (step, change), share in zip(history, reversed(shares), strict=True):
            direction = direction + (share - change @ direction / (step @ change)) * step
        if not (fall := float(-gradient @ direction)) > 2 * settled:
            break
        step = direction * min(longest, 1 / step_size(point, direction))
        new = gradient_at(point + step)
        rise, is_sane = float(new @ direction), new @ precondition(new) < 10 * gradient @ precondition(gradient)
        if is_sane and rise + fall > 0.01 * fall:
            history.append((step, new - gradient))
        if is_sane and rise < fall:  # Otherwise the step went past the lowest point by more than the way there.
            point, gradient, longest = point + step, new, min(1.0, 2 * longest)
        else:
            longest = float(step.norm() / direction.norm()) / (1.5 if is_sane else 4)
    return point, gradient


def flat(parts: Iterable[Tensor]) -> Tensor:
    return torch.cat([each.detach().flatten().cpu().double() for each in parts])


@torch.no_grad()
def assign(parameters: list[Any], vector: Tensor) -> None:
    for parameter, values in zip(parameters, vector.split([each.numel() for each in parameters]), strict=True):
        parameter.copy_(values.view_as(parameter))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]
