"""An ensemble of small networks, trained with torch and evaluated with NumPy."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.special import expit

from ..core.codec import stored_as
from ..core.errors import require
from ..core.numeric import Array, require_count
from .base import Surrogate
from .common.runs import Runs
from .common.scales import InputScale, OutputScale

# The defaults and the training schedule were chosen by trial. benchmarks/large_data.py would show a change.
_MANY_RUNS = 1000  # from this many, the networks are larger and learn more slowly
_HIDDEN = (32, 32)
_HIDDEN_FOR_MANY = (64, 64, 64)
_PEAK_RATE = 0.02
_PEAK_RATE_FOR_MANY = 0.008
_STEPS_PER_ROOT_RUN = 150  # the default number of steps is this times √n, within its range
_STEPS_RANGE = (500, 12_000)
_WARM_UP_STEPS = 30
_BATCH = 256  # runs in a step, at most
_BETAS = (0.9, 0.99)  # Adam's
_TOTAL_DECAY = 10  # the weight decay is this over n, up to its limit
_MOST_DECAY = 0.1
_FIRST_LAYER_GAIN = 0.5  # on the starting weights, whose standard deviation is otherwise 1 / √(fan in)
_BIAS_STD = 0.3  # of the starting biases
_RUNS_PER_HELD_OUT = 10  # each member holds out one run in so many, up to a limit
_MOST_HELD_OUT = 1000
_CHECKS = 100  # of the held-out error, in a full training
_PATIENCE = 0.4  # the share of the steps without any member improving, after which training stops


def has_torch() -> bool:
    """Return whether torch is installed, without importing it."""
    try:
        return find_spec("torch") is not None
    except (ImportError, ValueError):
        return False


def require_torch() -> None:
    require(has_torch(), "the neural network needs torch. Install it with: pip install 'surrogate-uq[neural]'")


@stored_as("network")
@dataclass(frozen=True)
class Ensemble:
    """Networks of one shape, its *members*, whose mean is the prediction and whose spread is part of its error."""

    scale: InputScale
    output: OutputScale
    weights: list[Array]  # for each layer, (members, fan in, fan out)
    biases: list[Array]  # for each layer, (members, 1, fan out)
    sigma: float  # the members' RMS error on their held-out runs, on the output's scale

    def _members(self, X: Array) -> Array:
        """Return each member's prediction on the output's scale, shape (members, m)."""
        hidden = self.scale(X)
        for weight, bias in zip(self.weights[:-1], self.biases):
            hidden = hidden @ weight + bias
            hidden *= expit(hidden)  # SiLU
        return (hidden @ self.weights[-1] + self.biases[-1])[:, :, 0]

    def mean(self, X: Array) -> Array:
        return self.output.inverse(self._members(X).mean(axis=0))

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        members = self._members(X)
        std = np.hypot(members.std(axis=0), self.sigma / 2)  # a first guess, which the folds calibrate
        return self.output.inverse(members.mean(axis=0)), self.output.size * std

    def describe(self) -> str:
        widths = " × ".join(str(weight.shape[2]) for weight in self.weights[:-1])
        return f"an ensemble of {len(self.weights[0])} neural networks with hidden layers of {widths}"


class NeuralNet(Surrogate):
    """An ensemble of SiLU networks on standardised data, each stopped early on its own held-out runs.

    Fitting needs the ``neural`` extra; predicting and loading do not.

    Parameters
    ----------
    hidden : tuple of int, optional
        The hidden layers' widths. By default they grow with the number of runs.
    n_members : int
    max_steps : int, optional
        Optimiser steps. By default they grow with the number of runs.
    random_state : int

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)[:, None]
    >>> model = uq.NeuralNet(max_steps=200).fit(X, X[:, 0])
    >>> model.predict([[0.5]]).round(1).tolist()
    [0.5]
    """

    def __init__(
        self,
        hidden: tuple[int, ...] | None = None,
        *,
        n_members: int = 4,
        max_steps: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.hidden = hidden
        self.n_members = n_members
        self.max_steps = max_steps
        self.random_state = random_state

    def _check(self, X: Array, y: Array) -> None:
        require_torch()
        require_count("n_members", self.n_members)
        require(self.hidden is None or isinstance(self.hidden, tuple | list), "hidden must be a tuple of layer widths.")
        for width in self.hidden or ():
            require_count("each width in hidden", width)
        if self.max_steps is not None:
            require_count("max_steps", self.max_steps)

    def build(self, runs: Runs, rng: np.random.Generator) -> Ensemble:
        """Return the trained networks as NumPy arrays."""
        import torch

        n, d = runs.X.shape
        scale = InputScale.standardising(runs.X)
        output = OutputScale.standardising(runs.y)
        if self.hidden:
            hidden = self.hidden
        elif n < _MANY_RUNS:
            hidden = _HIDDEN
        else:
            hidden = _HIDDEN_FOR_MANY
        steps = self.max_steps or int(np.clip(_STEPS_PER_ROOT_RUN * np.sqrt(n), *_STEPS_RANGE))

        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # as fast at these sizes, and the result no longer depends on the machine's cores
        try:
            networks, error = _train(scale(runs.X), output(runs.y), [d, *hidden, 1], self.n_members, steps, rng)
        finally:
            torch.set_num_threads(threads)
        weights = [weight.numpy().astype(float) for weight in networks.weights]
        biases = [bias.numpy().astype(float) for bias in networks.biases]
        return Ensemble(scale, output, weights, biases, error)


@dataclass(frozen=True)
class _Networks:
    """The members of an ensemble in training: torch tensors with the shapes of those in ``Ensemble``."""

    weights: list[Any]
    biases: list[Any]

    @classmethod
    def random(cls, widths: list[int], members: int, rng: np.random.Generator) -> "_Networks":
        """Return untrained networks whose layers, from the inputs to the output, have these ``widths``."""
        import torch

        weights = []
        biases = []
        for layer, (fan_in, fan_out) in enumerate(zip(widths, widths[1:])):
            gain = _FIRST_LAYER_GAIN if layer == 0 else 1.0
            bias_std = _BIAS_STD if fan_out > 1 else 0.0
            weight = rng.normal(0, gain / np.sqrt(fan_in), (members, fan_in, fan_out))
            bias = rng.normal(0, bias_std, (members, 1, fan_out))
            weights.append(torch.tensor(weight, dtype=torch.float32, requires_grad=True))
            biases.append(torch.tensor(bias, dtype=torch.float32, requires_grad=True))
        return cls(weights, biases)

    @property
    def parameters(self) -> list[Any]:
        return [*self.weights, *self.biases]

    def copy(self) -> "_Networks":
        """Return a copy that training does not change."""
        weights = [weight.detach().clone() for weight in self.weights]
        biases = [bias.detach().clone() for bias in self.biases]
        return _Networks(weights, biases)

    def errors(self, X: Any, y: Any, rows: Array) -> Any:
        """Return each member's mean squared error on its own ``rows`` of the runs, shape (members, count)."""
        import torch

        index = torch.from_numpy(rows)
        hidden = torch.baddbmm(self.biases[0], X[index], self.weights[0])
        for weight, bias in zip(self.weights[1:], self.biases[1:]):
            hidden = torch.baddbmm(bias, torch.nn.functional.silu(hidden), weight)
        return ((hidden[:, :, 0] - y[index]) ** 2).mean(dim=1)


def _train(
    T: Array, t: Array, widths: list[int], members: int, steps: int, rng: np.random.Generator
) -> tuple[_Networks, float]:
    """Train all the members at once with AdamW, on standardised inputs ``T``, shape (n, d), and outputs ``t``.

    Return each member as it was when its held-out error was least, and the RMS of those errors.
    """
    import torch

    n = len(T)
    X = torch.tensor(T, dtype=torch.float32)
    y = torch.tensor(t, dtype=torch.float32)
    held_out, training = _split_rows(n, members, rng)
    networks = _Networks.random(widths, members, rng)
    weight_decay = min(_TOTAL_DECAY / n, _MOST_DECAY)
    optimiser = torch.optim.AdamW(networks.parameters, betas=_BETAS, weight_decay=weight_decay, fused=True)

    best = networks.copy()
    best_errors = torch.full((members,), torch.inf)
    last_improvement = 0
    steps_between_checks = max(steps // _CHECKS, 1)
    for step in range(1, steps + 1):
        batch = training
        if training.shape[1] > _BATCH:
            batch = training[:, rng.integers(training.shape[1], size=_BATCH)]
        optimiser.param_groups[0]["lr"] = _learning_rate(step, steps, n)
        optimiser.zero_grad()
        networks.errors(X, y, batch).sum().backward()
        optimiser.step()
        if step % steps_between_checks != 0 and step != steps:
            continue

        with torch.no_grad():
            errors = networks.errors(X, y, held_out)
            improved = errors < best_errors
            best_errors = torch.minimum(errors.nan_to_num(torch.inf), best_errors)
            for saved, current in zip(best.parameters, networks.parameters):
                saved[improved] = current[improved]
        if improved.any():
            last_improvement = step
        if step - last_improvement > _PATIENCE * steps:
            break
    return best, float(best_errors.mean().sqrt())


def _split_rows(n: int, members: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the held-out rows and the training rows, each of shape (members, count). Members hold out in turn."""
    held_count = int(np.clip(n // _RUNS_PER_HELD_OUT, 1, _MOST_HELD_OUT))
    order = rng.permutation(n)
    rotated = np.stack([np.roll(order, -member * held_count) for member in range(members)])
    return rotated[:, :held_count], rotated[:, held_count:]


def _learning_rate(step: int, steps: int, n: int) -> float:
    """Return the learning rate for ``n`` runs: a linear warm-up, times a cosine decay over all the steps."""
    peak = _PEAK_RATE if n < _MANY_RUNS else _PEAK_RATE_FOR_MANY
    warm_up = min(step / _WARM_UP_STEPS, 1)
    return peak * warm_up * (1 + np.cos(np.pi * step / (steps + 1))) / 2
