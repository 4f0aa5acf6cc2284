"""The interface through which propagation, sensitivity analysis and adaptive designs see a model.

A number is a curve of one position. Outputs travel as *coefficients*: a number is its own only coefficient, and a curve
has a few. They are expanded a block of positions at a time, so that a large field fits in memory.

A *draw* is one plausible simulator: the prediction plus a random function as large as the surrogate's error.
A *law* is an input's distribution. A point is a row (d,) of values of the random inputs, in physical units.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from ...core.notes import Note
from ...core.numeric import Array
from ...core.results import Estimate
from ...inputs.joint import Inputs
from ...surrogates.common.regions import Gap, Unsettled
from ...surrogates.common.runs import Runs
from ...surrogates.common.validation import Validation

T = TypeVar("T")

# A function from points (n, d) to coefficients (n, 1 + draws, k): the prediction's, then each plausible simulator's.
Draws = Callable[[Array], Array]


@dataclass(frozen=True)
class ChaosVariance:
    """The exact mean and variance of a chaos expansion, and the part of that variance that each term holds."""

    mean: float
    std: float
    involves: Array  # (terms, d): whether each non-constant term depends on each input
    shares: Array  # (terms,), which add up to 1


class Mode(Protocol):
    """One number that a surrogate has learnt: a curve's principal mode, or else the output itself."""

    def __call__(self, X: Array) -> Array:
        """Return the prediction at each point, shape (n,)."""

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        """Return the prediction and the standard deviation of its error, each of shape (n,)."""

    def noise_std(self, X: Array) -> Array:
        """Return the standard deviation of a stochastic simulator's runs at each point, shape (n,)."""

    def error_correlation(self, X: Array) -> Array:
        """Return the correlation between the prediction's errors at these points, shape (n, n)."""

    def inherited_covariance(self, X: Array) -> Array | None:
        """Return the error covariance (n, n) that more runs of a coarser code would remove; None without one."""

    @property
    def fitted_runs(self) -> Runs | None:
        """The runs that the surrogate was fitted to."""


class Posterior(Protocol):
    """A model under given input laws: its outputs, its noise, and what is known of its error."""

    # The inputs

    @property
    def inputs(self) -> Inputs:
        """The random inputs. The constants are filled in behind the scenes."""

    def features(self, X: Array) -> Array:
        """Return the points as the surrogate sees them, which is how its runs, gaps and suspects are given."""

    def by_name(self, values: Iterable[tuple[str, T]], nil: T) -> dict[str, T]:
        """Return the random inputs' figures in the order of all the inputs, with ``nil`` for each constant."""

    def shares_by_name(self, shares: Sequence[Estimate], names: Sequence[str]) -> dict[str, Estimate]:
        """Return shares of the variance as ``by_name`` does. An input that no run varied gets the interval [0, 1]."""

    # The outputs

    @property
    def weights(self) -> Array:
        """Each position's weight in a figure that pools all the positions, shape (positions,)."""

    @property
    def stated_bounds(self) -> tuple[float, float]:
        """The lowest and the highest value that the user says the output can take. They may be infinite."""

    def coefficients(self, X: Array) -> Array:
        """Return the prediction's coefficients, shape (n, k)."""

    def realised(self, X: Array, rng: np.random.Generator) -> Array:
        """Return the prediction's coefficients plus a random residual, shape (n, k).

        Predictions alone scatter less than the true output does, by the variance that they leave unexplained.
        """

    def expanded(self, coefficients: Array, ended: float | None = None) -> Iterator[Array]:
        """Yield the outputs of coefficients (..., k), as consecutive blocks of shape (..., some positions).

        Beyond its own end a curve has the value ``ended`` or, if that is None, its last value.
        """

    def chaos_variance(self) -> ChaosVariance | None:
        """Return the variance in closed form, if the model is a chaos expansion of a number under these laws."""

    @property
    def modes(self) -> Sequence[Mode]:
        """The numbers that are learnt one by one. A posterior of a number is its own only mode."""

    # A stochastic simulator's noise

    def noise(self, X: Array, rng: np.random.Generator) -> Array:
        """Return what one run at each point would add to the coefficients, shape (n, k). It is 0 without noise."""

    def noise_sizes(self, cases: int, rng: np.random.Generator) -> Array:
        """Return plausible factors on the noise, shape (cases,): 1 for the prediction, then one for each draw."""

    # The model's own error

    @property
    def uncertain(self) -> bool:
        """Whether the model knows of an error of its own, and so has draws."""

    @property
    def is_surrogate(self) -> bool:
        """Whether the model is one of this package's surrogates, and so has runs and a validation."""

    @property
    def relative_error(self) -> float:
        """The RMS error on held-out runs, noise apart, over the output's standard deviation. It is never quite 0."""

    @property
    def error_shares(self) -> Array:
        """The share of the squared error that each of the ``modes`` causes, shape (modes,)."""

    @property
    def validation(self) -> Validation | None:
        """The first mode's predictions of held-out runs; None if the model is no surrogate."""

    def draws(self, rng: np.random.Generator) -> Draws:
        """Return a set of plausible simulators. They stay the same from one call of the result to the next."""

    @property
    def draws_hold_residual(self) -> bool:
        """Whether shares of the variance can leave what is unexplained to the draws, and need not make room for it."""

    def first_mode_interval(self, features: Array, level: float) -> tuple[Array, Array]:
        """Return the ends of a surrogate's prediction interval for its first mode, each of shape (n,)."""

    def warnings(self) -> list[Note]:
        """Return the warnings about the model, and about the points at which it has predicted so far."""

    # The runs behind a surrogate

    @property
    def fitted_runs(self) -> Runs | None:
        """The runs that the first mode was fitted to, as features; None if the model is no surrogate."""

    @property
    def design_points(self) -> Array | None:
        """The distinct points (n, d) of a surrogate's design; None if they were not run at these laws' constants."""

    @property
    def gaps(self) -> Sequence[Gap]:
        """The regions where the output is unknown, because runs crashed or were censored there."""

    @property
    def unsettled(self) -> Unsettled | None:
        """The suspects, which are runs that the fit left out as likely glitches, that may yet be true."""

    @property
    def beyond_runs(self) -> float | None:
        """The probability that a point lies beyond the range of the runs; None if the model is no surrogate."""

    # The size of a sample

    @property
    def costly(self) -> bool:
        """Whether each call is a run of a real simulator."""

    @property
    def slowness(self) -> float:
        """How many times longer than usual the draws take to evaluate. It is at least 1."""

    def affordable(self, most: int, calls: int = 1) -> int:
        """Return how many points, up to ``most``, a default sample can have if each point takes ``calls`` calls."""
