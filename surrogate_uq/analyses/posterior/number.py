"""The posterior of a model whose output is one number.

``protocol.Posterior`` says what each member is for. ``adapter.Adapter`` makes the calls to the model.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ...core import catalogue
from ...core.errors import require
from ...core.notes import Note
from ...core.numeric import Array, tied_limits, varies
from ...core.results import Estimate
from ...core.streams import normal_stream
from ...surrogates.common.fits import as_correlation, has_jump
from ...surrogates.common.response import Response
from ...surrogates.common.runs import Runs
from ...surrogates.common.validation import Validation
from ...surrogates.multifidelity import MultiFidelity
from .adapter import Adapter, Predictor
from .cells import MOST_CELLS, Cells
from .chaos_variance import chaos_variance
from .draws import OutputDraws, claimed_draws, validated_draws
from .extent import scatter_share, share_beyond
from .protocol import ChaosVariance, Draws
from .residuals import Realiser, with_residuals

NIL = Estimate(0.0, (0.0, 0.0))
LEAST_UNEXPLAINED = 1e-20  # of the variance, so that a relative error can be divided by
_LAW_POINTS = 2048  # in a sample that stands for the input laws
_CHUNK = 8192  # points for which an outside regressor gives standard deviations at once
_USUAL_RUNS = 400  # beyond these, the time that draws take is counted as growing with the runs
_NEGLIGIBLE = 0.003  # of the variance: residuals that hold less would move no figure by a thousandth of the deviation
_MOST_OUTSIDE = 0.05  # of the points may lie far outside the runs before there is a warning


def unvaried_notes(names: Sequence[str], X: Array | None = None) -> list[Note]:
    """Return a warning that the runs never vary these inputs. Given the runs ``X``, it names only the constant ones."""
    if X is not None:
        names = [name for name, moves in zip(names, varies(X)) if not moves]
        if len(X) <= 1:
            return []
    if not names:
        return []
    return [catalogue.UNVARIED_INPUTS(constant=", ".join(names))]


class Model(Adapter):
    """A posterior with one position: any surrogate, regressor, simulator or function of a number, under input laws.

    A simulator or a function is exact. An outside regressor has the error that it claims, if it claims any. One of this
    package's surrogates has the error that its held-out runs show.
    """

    weights = np.ones(1)
    error_shares = np.ones(1)
    draws_hold_residual = False

    # The output

    def coefficients(self, X: Array) -> Array:
        """Return the prediction as a column, shape (n, 1)."""
        return self(X)[:, None]

    def realised(self, X: Array, rng: np.random.Generator) -> Array:
        """Return the prediction plus a resampled held-out residual where that matters, shape (n, 1)."""
        if self._realiser is None:
            return self.coefficients(X)
        return self._realiser(self.counted_features(X), rng)[:, None]

    @property
    def adds_residuals(self) -> bool:
        """Whether ``realised`` differs from the prediction."""
        return self._realiser is not None

    @cached_property
    def _realiser(self) -> Realiser | None:
        """The function that adds residuals; None if they are negligible, or are no even scatter about the fit."""
        trained = self.surrogate
        if trained is None or self.noisy or trained.unexplained < _NEGLIGIBLE or has_jump(trained.fit):
            return None
        learnt = trained.latent[1] if trained.latent else trained
        if len(learnt.validation.scores) < 3:
            return None
        if len(np.unique(trained.runs.y)) <= 2:  # a yes or a no has no values in between
            return None
        return with_residuals(trained, self._law_features, self.scatter_share)

    def expanded(self, coefficients: Array, ended: float | None = None) -> Iterator[Array]:
        """Yield the only block of outputs. Added noise may have taken them past their bounds, so they are clipped."""
        if self.noisy:
            yield np.clip(coefficients, self.response.low, self.response.high)
        else:
            yield coefficients

    @property
    def response(self) -> Response:
        """The output's bounds, and the scale on which a surrogate's errors are even."""
        if self.surrogate and self.surrogate.latent:
            return self.surrogate.latent[0]
        return Response()

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The floor and the cap that a surrogate's runs suggest by tying at their lowest or highest value."""
        if self.surrogate is None:
            return -np.inf, np.inf
        return tied_limits(self.surrogate.runs.X, self.surrogate.runs.y)

    def chaos_variance(self) -> ChaosVariance | None:
        return chaos_variance(self)

    @property
    def modes(self) -> list["Model"]:
        return [self]

    # A stochastic simulator's noise

    @property
    def noisy(self) -> bool:
        """Whether the model is a surrogate of a simulator that is known to be stochastic."""
        return self.surrogate is not None and self.surrogate.noisy

    def noise_std(self, X: Array) -> Array:
        """Return the standard deviation of the simulator's runs at each point, shape (n,)."""
        if self.surrogate and self.noisy:
            return self.surrogate.noise_std(self.features(X))
        return np.zeros(len(X))

    @cached_property
    def typical_noise(self) -> float:
        """The RMS of the noise over the input laws."""
        stds = self.noise_std(self.inputs.sample(_LAW_POINTS, 0))
        return float(np.sqrt(np.mean(stds**2)))

    def noise(self, X: Array, rng: np.random.Generator) -> Array:
        """Return the normal noise of one run at each point, shape (n, 1)."""
        if not self.noisy:
            return np.zeros((len(X), 1))
        return (self.noise_std(X) * rng.standard_normal(len(X)))[:, None]

    def noise_sizes(self, cases: int, rng: np.random.Generator) -> Array:
        """Return factors on the noise, shape (cases,): 1 for the prediction, then one for each draw.

        The noise is estimated from n runs, so the logarithm of its size is given a standard error of 1 / √n.
        """
        runs = len(self.surrogate.runs) if self.surrogate else np.inf
        scores = np.append(0, rng.standard_normal(cases - 1))
        return np.exp(scores / np.sqrt(runs))

    # The model's own error

    @property
    def is_surrogate(self) -> bool:
        return self.surrogate is not None

    @cached_property
    def uncertain(self) -> bool:
        """Whether the model knows of an error of its own, and so has draws."""
        return self.is_surrogate or self.offers("return_std")

    @property
    def validation(self) -> Validation | None:
        return self.surrogate.validation if self.surrogate else None

    @property
    def relative_error(self) -> float:
        """A surrogate's RMS error over the output's standard deviation. For any other model it is next to nothing."""
        unexplained = self.surrogate.unexplained if self.surrogate else 0
        return float(np.sqrt(max(unexplained, LEAST_UNEXPLAINED)))

    @cached_property
    def scatter_share(self) -> float:
        """The share of a surrogate's error variance that varies under these laws. The rest is a bias."""
        if self.surrogate is None:
            return 1.0
        return scatter_share(self.surrogate, self._law_features)

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        """Return the prediction and its standard deviation, each (n,). A surrogate's is scaled to its held-out runs."""
        require(self.uncertain, "the surrogate must offer predict(X, return_std=True), as kriging does.")
        if self.surrogate is not None:
            mean, std = self.surrogate.mean_std(self.features(X))
            return mean, std * self.surrogate.std_factor
        chunks = []
        for start in range(0, len(X), _CHUNK):
            mean, std = self.predicted(X[start : start + _CHUNK], return_std=True)
            chunks.append([np.ravel(mean), np.ravel(std)])
        mean, std = np.concatenate(chunks, axis=1)
        return mean, std

    def first_mode_interval(self, features: Array, level: float) -> tuple[Array, Array]:
        assert self.surrogate is not None
        return self.surrogate.interval(features, level)

    def error_correlation(self, X: Array) -> Array:
        """Return the correlation between a surrogate's errors at these points, shape (n, n)."""
        assert self.surrogate is not None
        return self.surrogate.correlation(self.features(X))

    def inherited_covariance(self, X: Array) -> Array | None:
        """Return the error covariance (n, n) that more runs of a coarser code would remove; None without one."""
        if isinstance(self.model, MultiFidelity):
            return self.model.inherited_covariance(self.features(X))
        return None

    def draws(self, rng: np.random.Generator) -> Draws:
        """Return plausible simulators, as a function from points (n, d) to outputs (n, 1 + draws, 1).

        A floor or a cap that the runs suggest may not be real, so only every other draw respects it.
        """
        if self.surrogate:
            outputs_at = self._surrogate_draws(rng)
        else:
            outputs_at = self._regressor_draws(rng)

        def at(X: Array) -> Array:
            values = outputs_at(X)
            values[:, 1::2] = np.clip(values[:, 1::2], *self.limits)
            return values[..., None]

        return at

    def _surrogate_draws(self, rng: np.random.Generator) -> OutputDraws:
        """Return plausible simulators whose errors are as large as the held-out runs show."""
        assert self.surrogate is not None
        sample = self.inputs.at_normal(normal_stream(len(self.inputs), rng)(_LAW_POINTS))
        of_features = validated_draws(self.surrogate, self.features(sample), self.scatter_share, rng)
        return lambda X: of_features(self.features(X))

    def _regressor_draws(self, rng: np.random.Generator) -> OutputDraws:
        """Return plausible simulators whose errors are as large as an outside regressor claims."""
        cells = Cells.around(self.inputs.sample(MOST_CELLS, rng), rng)
        # Unless it says how its errors go together, half their variance is common to all the cells.
        correlation = (1 + np.eye(len(cells))) / 2
        if self.offers("return_cov"):
            _, covariance = self.predicted(cells.sites, return_cov=True)
            correlation = as_correlation(np.reshape(covariance, correlation.shape))
        return claimed_draws(self.mean_std, cells, correlation, rng)

    # The runs behind a surrogate

    @property
    def fitted_runs(self) -> Runs | None:
        return self.surrogate.runs if self.surrogate else None

    @property
    def design_rows(self) -> Array:
        """The rows of ``fitted_runs`` that hold one run at each point of the design, without any aimed run."""
        assert self.surrogate is not None
        runs = self.surrogate.runs
        first_at_each_point = runs.replicates()[0]
        return first_at_each_point[runs.scored[first_at_each_point]]

    @property
    def design_points(self) -> Array | None:
        """The distinct points (n, d) of a direct surrogate's design, if they were run at these laws' constants."""
        if not self.direct or not self.has_constants_of_its_runs:
            return None
        X, _ = self.runs
        return X[self.design_rows]

    @property
    def beyond_runs(self) -> float | None:
        """The share of the input laws that lies beyond a surrogate's runs."""
        if self.surrogate is None:
            return None
        return share_beyond(self.surrogate, self._law_features)

    @cached_property
    def _law_features(self) -> Array:
        """The features of a fixed sample of the input laws."""
        return self.features(self.inputs.sample(_LAW_POINTS, 0))

    def shares_by_name(self, shares: Sequence[Estimate], names: Sequence[str]) -> dict[str, Estimate]:
        """Return shares of the variance by input. Nothing is known of an input that a surrogate's runs never vary."""
        unvaried = self._unvaried_inputs()
        named = {}
        for name, share in zip(names, shares):
            if name in unvaried and share.estimate >= 0:  # a share that is NaN stays undefined
                share = Estimate(share.estimate, (0, 1))
            named[name] = share
        return self.by_name(named.items(), NIL)

    def _unvaried_inputs(self) -> list[str]:
        """Return the inputs that can vary, but never do in a direct surrogate's runs."""
        if not self.direct:
            return []
        X, _ = self.runs
        unvaried = []
        for (name, law), moves in zip(self.inputs.laws.items(), varies(X)):
            if not moves and len(law.levels) != 1:
                unvaried.append(name)
        return unvaried

    # The size of a sample

    @property
    def slowness(self) -> float:
        """How many times longer than usual a surrogate's standard deviation takes to compute. It is at least 1."""
        if self.surrogate is None:
            return 1
        return max(len(self.surrogate.runs) / _USUAL_RUNS, 1)

    def affordable(self, most: int, calls: int = 1) -> int:
        """Return ``most``, since a number costs nothing to expand."""
        return most

    # Warnings

    def warnings(self) -> list[Note]:
        """Return the warnings about the model, and about the points at which it has predicted so far."""
        if self.surrogate is None:
            if self.uncertain:
                return [catalogue.UNVALIDATED_ERROR()]
            if isinstance(self.model, Predictor):
                return [catalogue.SURROGATE_ERROR_LEFT_OUT()]
            return []
        notes = list(self.surrogate.warnings)
        if len(self.surrogate.runs) > 1:
            notes += unvaried_notes(self._unvaried_inputs())
        if self.direct:
            notes += self._unseen_level_notes()
        if self.far > _MOST_OUTSIDE * self.calls:
            notes.append(catalogue.EXTRAPOLATION())
        return notes

    def _unseen_level_notes(self) -> list[Note]:
        """Return a warning for each category with a level that none of the runs had."""
        notes = []
        for name, levels in self.inputs.columns.levels.items():
            X, _ = self.runs
            seen = X[:, self.inputs.names.index(name)]
            unseen = [str(label) for k, label in enumerate(levels) if k not in seen]
            if unseen:
                notes.append(catalogue.UNSEEN_LEVELS(name=name, listed=", ".join(unseen)))
        return notes
