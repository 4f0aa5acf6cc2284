"""Buying runs of the simulator where the posterior lies, until the emulator's error there is small beside the noise.

The emulator's *variance* at a point is here always summed over its modes, and divided by the noise's. A *suspect* is a
run whose value the other runs contradict, and a *follow-up* is a run next to one, which shows whether it is true.
"""

from collections.abc import Callable

import numpy as np

from ...core.numeric import Array, first_occurrences
from ...design.plans import extend_design
from ..buying import buy_runs
from .inference import DRAWS, ROUGH_PARTICLES, Inference, Posterior
from .likelihood import Likelihood
from .sampler import Sample, posterior_sample, tempered_sample
from .unknowns import Unknowns

# All of these are tuning choices, with no derivation. benchmarks/calibration.py shows the effect of a change.

# The first design, and the batches after it.
_FIRST_RUNS_PER_INPUT = 8
_FIRST_BUDGET_DIVISOR = 3  # but it takes no more than a third of the budget, if that leaves it enough
_BATCHES = 12
_SMALLEST_BATCH = 2
_LARGEST_BATCH = 50

# The choice of runs.
_EXPLORING_POWER = 0.35  # the noise's variance is divided by this, so that the runs surround the posterior
_MOST_UNCERTAIN = 20  # so many candidates of the highest variance are always considered
_LOW_QUANTILE = 0.1  # of the variance, which stands for the emulator at its best in a trust region
_DESCENT_TOLERANCE = 3  # a step there widens the noise's variance to that low variance over this

# Buying stops when the variance is negligible over most of the posterior, and nowhere much larger.
_NEGLIGIBLE_VARIANCE = 0.003
_MOST_OF_POSTERIOR = 0.9
_LARGEST_VARIANCE = 30 * _NEGLIGIBLE_VARIANCE

# An emulator whose variance is still this high, after so many runs for each parameter, is not going to follow the whole
# of the priors, as when they hold poles. It then keeps to a trust region around the best runs.
_HOPELESS_VARIANCE = 1000.0
_RUNS_BEFORE_REGION = 12


def buy(inference: Inference, simulate: Callable[[Array], Array], budget: int, batch: int | None) -> None:
    """Add at most ``budget`` runs to the inference: a first design, and then batches of ``batch`` runs."""
    design = _first_design(inference, budget)
    if len(design):
        inference.add_runs(design, simulate(design))
    left = budget - inference.spent
    if not batch:
        batch = int(np.clip(np.ceil(left / _BATCHES), _SMALLEST_BATCH, _LARGEST_BATCH))
    buy_runs(_Buyer(inference, simulate, batch), left)


def _first_design(inference: Inference, budget: int) -> Array:
    """Return the points that complete the earlier runs to a space-filling design, under the experiments' conditions."""
    unknowns = inference.unknowns
    conditions = unknowns.evidence.conditions
    d = len(unknowns.parameters) + len(unknowns.nuisance_columns) + len(conditions)
    wanted = min(_FIRST_RUNS_PER_INPUT * d, budget // _FIRST_BUDGET_DIVISOR)
    wanted = max(wanted, 2 * d + 4)  # twice the hyperparameters of a kriging
    count = min(wanted - len(inference.X), budget)
    if count <= 0:
        return np.empty((0, len(unknowns.inputs)))
    X = extend_design(unknowns.inputs, inference.X, count, rng=inference.rng)
    for name, values in conditions.items():
        X[:, unknowns.inputs.names.index(name)] = np.resize(values[unknowns.distinct_experiments], count)
    return X


class _Buyer:
    """The steps that ``buy_runs`` repeats: refit, test for stopping, choose a batch, and run it."""

    # ``refit`` sets these.
    likelihood: Likelihood
    sample: Sample | None  # of the posterior itself, which is only drawn near the end
    U: Array  # the candidates for the next runs, in the sampler's coordinates
    candidates: Array  # the same, as the simulator's inputs
    variances: Array  # the emulator's, at each candidate
    follow_ups: Array

    def __init__(self, inference: Inference, simulate: Callable[[Array], Array], batch: int) -> None:
        self.inference = inference
        self.simulate = simulate
        self.batch = batch
        self.rng = inference.rng
        self.nearly_exact = False  # whether the variance is negligible at most of the candidates
        self.revision_changed = False  # whether the last revision of the likelihood moved the posterior

    @property
    def unknowns(self) -> Unknowns:
        return self.inference.unknowns

    def refit(self, left: int) -> None:
        """Fit the emulator to all the runs, draw candidates for the next ones, and revise the likelihood."""
        self.likelihood = self.inference.refit()
        self._draw_candidates(near_end=self.nearly_exact or left <= self.batch)
        _, stds = self.likelihood.emulator.mean_std(self.unknowns.inputs.columns.one_hot(self.candidates))
        self.variances = np.sum(stds**2, axis=1)
        self.nearly_exact = bool(np.quantile(self.variances, _MOST_OF_POSTERIOR) < _NEGLIGIBLE_VARIANCE)
        if self._needs_trust_region():
            self.inference.local = True
        # While the emulator's error is above the noise, the residuals show that error and not the noise's form.
        if self.unknowns.scatter or np.median(self.variances) < 1:
            self.revision_changed = self.inference.revise(self.likelihood, self.U)
        self.follow_ups = self.inference.follow_ups(self.candidates)

    def is_done(self) -> bool:
        """Return whether further runs would not move the posterior. If so, hand that posterior to the inference."""
        if len(self.follow_ups) or self.sample is None or self.revision_changed:
            return False
        if self.nearly_exact and self.variances.max() < _LARGEST_VARIANCE:
            self.inference.final = Posterior(self.likelihood, self.sample)
            return True
        return False

    def choose(self, left: int) -> Array:
        """Return the points of the next batch, at most ``left`` of them. Follow-ups of suspects come first."""
        if len(self.follow_ups):
            return self.follow_ups[:left]
        count = min(self.batch, left)
        if self.likelihood.emulator.region is not None and np.median(self.variances) > 1:
            return self._descent(count)
        return self._most_informative(count)

    def run(self, points: Array) -> None:
        self.inference.add_runs(points, self.simulate(points))

    def _draw_candidates(self, near_end: bool) -> None:
        """Draw the candidates from a widened posterior, each in a random experiment with random nuisance inputs.

        Near the end they come from the posterior itself, so that any false peak of it gets a run.
        """
        unknowns = self.unknowns
        if near_end:
            self.sample = posterior_sample(self.likelihood, self.rng)
            self.U = self.sample.resampled(DRAWS, self.rng).U
        else:
            self.sample = None
            self.U = self.inference.rough_draws(self.likelihood, _EXPLORING_POWER)
        n = len(self.U)
        experiments = self.rng.choice(unknowns.distinct_experiments, n)
        nuisance_scores = self.rng.standard_normal((n, len(unknowns.nuisance_columns)))
        self.candidates = unknowns.points(self.U, experiments, nuisance_scores)

    def _needs_trust_region(self) -> bool:
        """Return whether the emulator should give up the whole of the priors for a region around the best runs."""
        unknowns = self.unknowns
        if unknowns.nuisance_columns or unknowns.scatter or unknowns.evidence.conditions or unknowns.discrepancy:
            return False  # no one set of runs is then the best
        has_had_time = len(self.inference.X) >= _RUNS_BEFORE_REGION * len(unknowns.parameters)
        return has_had_time and bool(np.median(self.variances) > _HOPELESS_VARIANCE)

    def _most_informative(self, count: int) -> Array:
        """Return the ``count`` candidates whose runs would most lower the emulator's variance."""
        emulator = self.likelihood.emulator
        # The emulator's own best guess comes first: whether it is right or wrong, that run says much.
        at_face_value = Likelihood(self.unknowns, emulator, exact=True)
        best_guess = at_face_value(self.U[:ROUGH_PARTICLES]).argmax()
        most_uncertain = np.argsort(-self.variances)[:_MOST_UNCERTAIN]
        X = self.candidates[[best_guess, *most_uncertain, *range(ROUGH_PARTICLES)]]
        X = X[first_occurrences(X)]
        return X[emulator.most_informative(self.unknowns.inputs.columns.one_hot(X), count)]

    def _descent(self, count: int) -> Array:
        """Return points where the emulator, taken at face value, fits about as well as its error lets it tell.

        They move the trust region towards the posterior.
        """
        at_face_value = Likelihood(self.unknowns, self.likelihood.emulator, exact=True)
        power = min(_EXPLORING_POWER, _DESCENT_TOLERANCE / np.quantile(self.variances, _LOW_QUANTILE))
        U = tempered_sample(at_face_value, ROUGH_PARTICLES, self.rng, power).U
        X = self.unknowns.points(U, experiment=0)
        return X[first_occurrences(X)][:count]
