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


def has_torch() -> bool:
    try:
        return find_spec("torch") is not None
    except (ImportError, ValueError):
        return False


def require_torch() -> None:
    require(has_torch(), "the neural network needs torch. Install it with: pip install 'surrogate-uq[neural]'")


@stored_as("network")
@dataclass(frozen=True)
class Ensemble:
    scale: InputScale
    output: OutputScale
    weights: list[Array]  # each (members, fan in, fan out)
    biases: list[Array]
    sigma: float

    def _members(self, X: Array) -> Array:
        hidden = self.scale(X)
        for weight, bias in zip(self.weights[:-1], self.biases):
            hidden = hidden @ weight + bias
            hidden *= expit(hidden)
        return (hidden @ self.weights[-1] + self.biases[-1])[:, :, 0]

    def mean(self, X: Array) -> Array:
        return self.output.inverse(self._members(X).mean(axis=0))

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        members = self._members(X)
        std = np.hypot(members.std(axis=0), self.sigma / 2)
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
        self.hidden, self.n_members, self.max_steps, self.random_state = hidden, n_members, max_steps, random_state

    def _check(self, X: Array, y: Array) -> None:
        require_torch()
        require_count("n_members", self.n_members)
        require(self.hidden is None or isinstance(self.hidden, tuple | list), "hidden must be a tuple of layer widths.")
        for width in self.hidden or ():
            require_count("each width in hidden", width)
        if self.max_steps is not None:
            require_count("max_steps", self.max_steps)

    def build(self, runs: Runs, rng: np.random.Generator) -> Ensemble:
        import torch

        X, y = runs.X, runs.y
        scale, output = InputScale.standardising(X), OutputScale.standardising(y)
        hidden = self.hidden or ((32, 32) if len(X) < 1000 else (64, 64, 64))
        steps = self.max_steps or int(np.clip(150 * np.sqrt(len(X)), 500, 12_000))
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # as fast at these sizes, and the result no longer depends on the machine's cores
        try:
            parameters, error = _train(scale(X), output(y), [X.shape[1], *hidden, 1], self.n_members, steps, rng)
        finally:
            torch.set_num_threads(threads)
        return Ensemble(scale, output, parameters[::2], parameters[1::2], error)


def _train(
    T: Array, t: Array, widths: list[int], members: int, steps: int, rng: np.random.Generator
) -> tuple[list[Array], float]:
    """All members at once, as batched matrix products. Returns weights and biases in turn, and the held-out error."""
    import torch

    n, X, y = len(T), torch.tensor(T, dtype=torch.float32), torch.tensor(t, dtype=torch.float32)
    held_count, order = int(np.clip(n // 10, 1, 1000)), rng.permutation(n)
    rotated = np.stack([np.roll(order, -member * held_count) for member in range(members)])
    held, kept = rotated[:, :held_count], rotated[:, held_count:]
    parameters: list[Any] = []
    for fan_in, fan_out in zip(widths, widths[1:]):
        weight = rng.normal(0, (1.0 if parameters else 0.5) / np.sqrt(fan_in), (members, fan_in, fan_out))
        for values in (weight, rng.normal(0, 0.3 * (fan_out > 1), (members, 1, fan_out))):
            parameters.append(torch.tensor(values, dtype=torch.float32, requires_grad=True))

    def errors(rows: Array) -> Any:
        index = torch.from_numpy(rows)
        hidden = X[index]
        for k in range(0, len(parameters), 2):
            hidden = torch.baddbmm(parameters[k + 1], torch.nn.functional.silu(hidden) if k else hidden, parameters[k])
        return ((hidden[:, :, 0] - y[index]) ** 2).mean(dim=1)

    optimiser = torch.optim.AdamW(parameters, betas=(0.9, 0.99), weight_decay=min(10 / n, 0.1), fused=True)
    best, best_errors = [p.detach().clone() for p in parameters], torch.full((members,), torch.inf)
    peak, last_gain = 0.02 if n < 1000 else 0.008, 0
    for step in range(1, steps + 1):
        optimiser.param_groups[0]["lr"] = peak * min(step / 30, 1) * (1 + np.cos(np.pi * step / (steps + 1))) / 2
        optimiser.zero_grad()
        errors(kept if kept.shape[1] <= 256 else kept[:, rng.integers(kept.shape[1], size=256)]).sum().backward()
        optimiser.step()
        if step % max(steps // 100, 1) == 0 or step == steps:
            with torch.no_grad():
                current = errors(held)
                better = current < best_errors
                best_errors = torch.minimum(current.nan_to_num(torch.inf), best_errors)
                for saved, parameter in zip(best, parameters):
                    saved[better] = parameter[better]
            last_gain = step if better.any() else last_gain
            if step - last_gain > 0.4 * steps:
                break
    return [p.numpy().astype(float) for p in best], float(best_errors.mean().sqrt())
