"""Kriging estimators."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import psutil

from .._numeric import Array, one_blas_thread, require_count
from ..errors import require, require_choice
from ..inputs.joint import Inputs
from .base import Surrogate, TransformParameter, seed_from
from .chaos import PolynomialChaos, loggable
from .fits import Blend, Fit
from .gaussian_process import GaussianProcess
from .kernels import KERNELS
from .kriging_search import TREND_DEGREES, Options, Trial, search
from .polynomials import Basis
from .scales import InputScale, OutputScale, log_floors, one_signed
from .tails import Probes

_SEARCH_ORDER = ["matern52", "gaussian", *(name for name in KERNELS if name not in ("matern52", "gaussian"))]
_MATRICES = 5  # n × n arrays alive at the peak of a fit


class Kriging(TransformParameter, Surrogate):
    """An anisotropic Gaussian process fitted by restricted maximum likelihood.

    Parameters
    ----------
    kernel : str
        "auto", "matern32", "matern52" or "gaussian"; a Matérn with "_product"; or any of the three with "_additive".
    transform : "auto", None or "log"
        "auto" tries logarithms of the positive inputs and of a one-signed output, and stretched input scales.
        "log" takes the logarithm of the output.
    trend : "auto", "constant", "linear", "quadratic" or "chaos"
        "auto" tries the first two.
    nugget : "auto" or float
        The noise's variance over the process's. 0 interpolates as closely as rounding allows.
    inputs : Inputs, optional
        Tells which inputs stay positive, and gives a chaos trend its laws.

    Attributes
    ----------
    kernel_ : str
    length_scales_ : array (d,)
        In each input's units, or those of its logarithm where one was taken.
    noise_std_ : float
        In the output's units, or those of its logarithm.
    """

    _tempering = 0.7  # hyperparameters overfit a fold's runs more than they do all the runs

    def __init__(
        self,
        kernel: str = "auto",
        *,
        transform: str | None = "auto",
        trend: str = "auto",
        nugget: float | str = "auto",
        inputs: Inputs | None = None,
        random_state: Any = 0,
    ) -> None:
        self.kernel, self.transform, self.trend, self.nugget = kernel, transform, trend, nugget
        self.inputs, self.random_state = inputs, random_state

    def _check(self, X: Array, y: Array) -> None:
        require_choice("kernel", self.kernel, ["auto", *KERNELS])
        require_choice("trend", self.trend, ["auto", *TREND_DEGREES, "chaos"])
        if self._transform is not None:
            require_choice("transform", self._transform, ["auto", "log"])
        require(
            self._transform != "log" or np.all(y > 0) or np.all(y < 0), "the output changes sign: it has no logarithm."
        )
        valid = self.nugget == "auto" or (isinstance(self.nugget, Real) and float(self.nugget) >= 0)
        require(valid, f"nugget must be 'auto' or a number that is not negative; got {self.nugget!r}.")
        needed, free = _MATRICES * 8 * len(X) ** 2, psutil.virtual_memory().available
        require(
            needed < 0.8 * free and len(X) <= 15_000,
            f"kriging {len(X)} runs needs {needed / 1e9:.0f} GB of memory ({free / 1e9:.0f} GB are free) "
            "and is limited to 15000 runs. Use NeuralNet, PolynomialChaos or AutoSurrogate.",
        )

    def _options(self, X: Array, y: Array) -> Options:
        input_scales, logs = [InputScale.standardising(X)], [self._transform == "log"]
        if self._transform == "auto":
            logged = loggable(X, self.inputs)
            input_scales += [InputScale.standardising(X, logged, self._floors(X))] if logged.any() else []
            logs += [True] if one_signed(y) and self.trend != "chaos" else []
        trends: list[str | Basis] = ["constant", "linear"] if self.trend == "auto" else [self.trend]
        kernels = _SEARCH_ORDER if self.kernel == "auto" else [self.kernel]
        if self.trend == "chaos":
            trends, kernels = [self._chaos_trend(X, y)], kernels[:2]
        return Options(
            kernels,
            [(scale, OutputScale.standardising(y, log)) for scale in input_scales for log in logs],
            trends,
            bend=self._transform == "auto" and self.trend != "chaos",
            probes=None if self.inputs is None else Probes.of(self.inputs, 512),
            nugget=None if self.nugget == "auto" else float(self.nugget),
        )

    def _floors(self, X: Array) -> Array:
        """Where each logarithm gives way to a straight line: below anything that a positive law will draw."""
        floors = log_floors(X)
        for k, law in enumerate(self.inputs.laws.values() if self.inputs else []):
            if law._family == "lognorm" and law.support()[0] >= 0:
                floors[k] = min(floors[k], law.ppf(1e-12))
        return floors

    def _chaos_trend(self, X: Array, y: Array) -> Basis:
        chaos = PolynomialChaos(self.inputs, transform="log" if self._transform == "log" else None)
        fit = chaos._build(X, y, np.random.default_rng(self._seed))
        strongest = 1 + np.argsort(-np.abs(fit.coefficients[1:]))[: min(len(X) // 3, 80)]
        # Polynomials explode in a long tail. They are left free only up to a bound that is close to the runs.
        box = np.array([X.min(axis=0), X.max(axis=0)])
        if self.inputs is not None:
            support = np.array([law.support() for law in self.inputs.laws.values()]).T
            gaps = np.array([box[0] - support[0], support[1] - box[1]])
            box = np.where((gaps > 0) & (gaps < 0.15 * np.ptp(X, axis=0)), support, box)
        return replace(fit.basis, terms=fit.basis.terms[[0, *np.sort(strongest)]], box=box)

    def _trials(self, X: Array, y: Array, rng: np.random.Generator, keep: int) -> list[Trial]:
        # Copies of one run say nothing new, yet would predict each other in leave-one-out.
        rounded = np.round(np.column_stack([InputScale.standardising(X)(X), OutputScale.standardising(y)(y)]), 7)
        rows = np.sort(np.unique(rounded + 0.0, axis=0, return_index=True)[1])
        return search(X[rows], y[rows], self._options(X, y), rng, keep)

    def _build(self, X: Array, y: Array, rng: np.random.Generator) -> Fit:
        return replace(self._trials(X, y, rng, 1)[0].process)  # a copy without the search's cached matrices

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Joint draws from the posterior, shape (n, n_samples); with several outputs (n, outputs, n_samples)."""
        require_count("n_samples", n_samples)
        X, rng = self._points(X), np.random.default_rng(seed_from(random_state))
        require(len(X) <= 10_000, f"joint samples are limited to 10000 points; got {len(X)}.")
        if self._y.ndim == 2:
            return np.stack([model.sample_y(X, n_samples, rng) for model in self.estimators_], axis=1)
        if not isinstance(self._fit, GaussianProcess):
            return np.tile(self._mean(X)[:, None], n_samples)
        floored = self._fit.floored(X)
        with one_blas_thread():
            mean, covariance = self._fit.latent_mean_covariance(floored)
            values, vectors = np.linalg.eigh(covariance)
        noise = (vectors * np.sqrt(np.maximum(values, 0))) @ rng.standard_normal((len(X), n_samples))
        return self._fit.output.inverse(mean[:, None] + noise) + (self._mean(X) - self._mean(floored))[:, None]

    @property
    def _process(self) -> GaussianProcess:
        if not isinstance(self._fit, GaussianProcess):
            raise AttributeError("the output is constant, so no process was fitted")
        return self._fit

    @property
    def kernel_(self) -> str:
        return self._process.hyper.kernel

    @property
    def length_scales_(self) -> Array:
        with np.errstate(divide="ignore"):
            return self._process.hyper.lengths / self._process.scale.factor

    @property
    def noise_std_(self) -> float:
        return self._process.noise * self._process.output.size


class KrigingCommittee(Kriging):
    """The average of the search's best processes. When several validate alike, averaging beats choosing."""

    def _build(self, X: Array, y: Array, rng: np.random.Generator) -> Fit:
        trials = self._trials(X, y, rng, keep=4)
        errors = np.array([trial.error for trial in trials]) + 1e-30
        weights = (errors[0] / errors) ** 3
        weights = weights[weights > 0.1]
        parts: list[Fit] = [replace(trial.process) for trial in trials[: len(weights)]]
        if len(parts) == 1:
            return parts[0]
        words = f"{parts[0].describe()}, averaged with {len(parts) - 1} more"
        return Blend(parts, weights / weights.sum(), np.ones(len(parts)), words)
