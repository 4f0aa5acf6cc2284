"""Buying runs where the posterior lies, and drawing conclusions from them."""

from collections.abc import Callable, Collection
from copy import copy

import numpy as np
from scipy import special

from ...core import catalogue
from ...core.errors import StudyError
from ...core.notes import Note, has_code
from ...core.numeric import Array, first_occurrences
from ...core.results import Estimate
from ...design.plans import extend_design
from ...inputs.columns import in_words
from ...surrogates.common.neighbours import follow_ups
from ...surrogates.common.regions import Region
from ...surrogates.common.runs import Runs
from ...surrogates.common.trained import trusted_box
from ...surrogates.kriging.suspects import as_numbers, suspect_rows, unsettled_rows
from ..buying import buy_runs
from ..posterior.suspects import spanning
from .checks import law_notes, mismatch_notes, parameter_notes, scatter_notes
from .emulator import Emulator
from .evidence import LOGNORMAL
from .joint_law import joint_law
from .likelihood import Likelihood
from .residuals import Residuals
from .result import WILD, Calibration
from .revision import needs_revising, revised
from .sampler import Sample, posterior_sample, tempered
from .unknowns import Unknowns

_DRAWS, _CANDIDATES = 4000, 320
_EXPLORING = 0.35  # the likelihood's power while runs are chosen, so that they surround the posterior
_EXACT = 0.003  # the emulator's variance over the noise's, summed over its modes, at which buying stops
_NOTABLE_SHARE = 0.25
_MOST_REVISIONS = 5
_LEAST_SIZE = 0.03  # of a typical reading's noise, so that no single site takes the whole emulator
_ELITE = 0.1  # the share of the runs that fit best
_NOTABLE_MASS = 0.01  # of the posterior
# An emulator whose variance is still this many times the noise's, after so many runs per parameter, is not going to
# follow the whole of the priors, as when they hold poles. It then keeps to a trust region around the best runs.
_LOST, _PATIENCE = 1000.0, 12


class Inference:
    """``simulate`` gives the outputs at the sites, shape (n, sites), NaN for a crash.

    If it is a surrogate, ``errors`` gives the independent parts of its error, shape (n, parts, sites). ``gradients``
    gives the derivatives at points that have been run, shape (n, inputs, sites), NaN where unknown; or None.
    ``trusted`` are points whose runs the user has declared to be true.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        X: Array,
        Y: Array,
        rng: np.random.Generator,
        errors: Callable[[Array], Array] | None,
        gradients: Callable[[Array], Array | None] | None = None,
        trusted: Collection[Array] = (),
    ) -> None:
        self.trusted = {tuple(x) for x in trusted}
        self.errors, self.gradients = errors, gradients
        self.unknowns, self.X, self.Y, self.rng, self.spent = unknowns, X, Y, rng, 0
        self.suspects, self.local = np.empty(0, int), False
        self.unsettled = np.empty(0, int)  # the suspects that may yet be true
        self.emulator: Emulator | None = None
        self.final: tuple[Likelihood, Sample] | None = None

    def buy(self, simulate: Callable[[Array], Array], budget: int, batch: int | None) -> None:
        buyer = _Buyer(self, simulate)
        buyer.start(budget)
        buyer.size = batch or int(np.clip(np.ceil((budget - self.spent) / 12), 2, 50))
        buy_runs(buyer, budget - self.spent)

    def _distances(self, X: Array, Y: Array) -> tuple[Array, Array]:
        """Each site's noise, as far as it can be told yet; and how much worse than the best each run fits."""
        evidence, unknowns = self.unknowns.evidence, self.unknowns
        experiments = np.unique(unknowns.experiments)
        gaps = np.zeros((len(X), len(experiments)))
        for name, values in evidence.conditions.items():
            gaps += np.abs(X[:, [unknowns.inputs.names.index(name)]] - values[experiments]) / (np.ptp(values) or 1)
        nearest = experiments[gaps.argmin(axis=1)]
        own = unknowns.experiments == nearest[:, None]
        predicted = Y[:, evidence.site]
        squares = (predicted - evidence.values) ** 2
        squares *= ~unknowns.revision.wild & (evidence.side * (predicted - evidence.values) <= 0)
        noise = unknowns.stated_noise_at(predicted)  # a row for each run, as a proportional noise follows its outputs
        for k, form in zip(evidence.estimated, unknowns.revision.variants[0]):
            rows = np.isnan(evidence.noise) & (evidence.output == k)
            constant, relative = form.parts(unknowns.revision.fitted[rows])
            sizes = np.maximum(np.sqrt(constant + relative * predicted[:, rows] ** 2), _LEAST_SIZE)
            seen = own[:, rows].any(axis=1)
            mean_squares = np.sum(((squares * own)[:, rows] / sizes**2)[seen], axis=1) / own[seen][:, rows].sum(axis=1)
            closest = np.min(mean_squares, initial=evidence.sizes[k] ** 2)
            noise[:, rows] = sizes * max(np.sqrt(closest), 1e-4 * evidence.sizes[k])
        chi = np.sum(own * (squares / noise**2 + 2 * np.log(noise)), axis=1)  # −2 log likelihood
        best = {
            experiment: np.flatnonzero(nearest == experiment)[chi[nearest == experiment].argmin()]
            for experiment in set(nearest)
        }
        chi -= chi[[best[experiment] for experiment in nearest]]
        # A reading's noise is that at its experiment's best run, or at the first best one if it has none.
        rows = np.array([best.get(experiment, min(best.values())) for experiment in unknowns.experiments])
        precisions = np.bincount(evidence.site, noise[rows, np.arange(len(rows))] ** -2, Y.shape[1])
        # Where experiments differ by more than noise, a run that misses one may well suit another.
        return (precisions + 1e-300) ** -0.5, np.sqrt(chi) * (
            not (unknowns.others or unknowns.scatter or unknowns.discrepancy)
        )

    def _screened(self, rows: Array) -> Array:
        """The sound ones among these rows."""
        X = self.X[rows]
        trusted = np.array([tuple(x) in self.trusted for x in X])
        numbers = as_numbers(Runs(self.unknowns.inputs.columns.one_hot(X), self.Y[rows], trusted=trusted))
        suspects = suspect_rows(numbers)
        self.suspects = rows[suspects]
        self.unsettled = rows[unsettled_rows(numbers, suspects)]
        return np.delete(rows, suspects)

    def telling_suspects(self, candidates: Array) -> Array:
        """The unsettled suspects that could move the posterior: they fit well, or lie among its ``candidates``."""
        if not len(self.unsettled):
            return self.unsettled
        one_hot = self.unknowns.inputs.columns.one_hot
        sound = self._sound_rows()
        rows = np.concatenate([self.unsettled, sound])
        distances = self._distances(self.X[rows], self.unknowns.evidence.compared(self.Y[rows])[0])[1]
        of_suspects, of_sound = np.split(distances, [len(self.unsettled)])
        regions = (Region.around(one_hot(self.X[[row]]), one_hot(self.X[sound])) for row in self.unsettled)
        are_near = np.array([region.holds(one_hot(candidates)).mean() > _NOTABLE_MASS for region in regions])
        return self.unsettled[are_near | (of_suspects <= np.quantile(of_sound, _ELITE))]

    def follow_ups(self, candidates: Array) -> Array:
        """Runs next to those suspects."""
        suspects = self.telling_suspects(candidates)
        if not len(suspects):
            return self.X[:0]
        inputs = self.unknowns.inputs
        sound = self._sound_rows()
        points = inputs.columns.one_hot(self.X)
        runs = Runs(self.X[sound], self.Y[sound]).encoded(inputs.columns, inputs)
        return inputs.columns.from_one_hot(follow_ups(runs, points[suspects], points, self.rng))

    def _sound_rows(self) -> Array:
        return np.setdiff1d(np.flatnonzero(np.isfinite(self.Y).all(axis=1)), self.suspects)

    def likelihood(self) -> Likelihood:
        good = np.flatnonzero(np.isfinite(self.Y).all(axis=1))
        good = good[first_occurrences(np.hstack([self.X, self.Y])[good])]  # replicates that differ show the noise
        self.suspects = self.unsettled = good[:0]
        # A surrogate in the simulator's place has screened its own runs.
        if self.errors is None and not self.local and len(good):
            good = self._screened(good)
        if len(good) < len(self.unknowns.parameters) + 3:
            raise StudyError(
                f"only {len(good)} of {len(self.Y)} runs succeeded, which is too few to calibrate on. Add runs."
            )
        X = self.X[good]
        Y, slopes = self.unknowns.evidence.compared(self.Y[good])
        errors = self.errors(X) * slopes[:, None] if self.errors else np.zeros((len(X), 0, Y.shape[1]))
        gradients = self.gradients(X) if self.gradients else None
        runs = Runs(X, Y, gradients=None if gradients is None else gradients * slopes[:, None])
        runs = runs.encoded(self.unknowns.inputs.columns, None)
        noise, distances = self._distances(X, Y)
        self.emulator = Emulator.fitted(runs.X, Y, noise, distances, errors, self.emulator, self.local, runs.gradients)
        return Likelihood(self.unknowns, self.emulator)

    def revise(self, likelihood: Likelihood, U: Array) -> bool:
        """Returns whether the posterior must be found again."""
        if not needs_revising(self.unknowns):
            return False
        self.unknowns, changed = revised(likelihood, U, self.rng)
        return changed

    def _posterior(self) -> tuple[Likelihood, Sample]:
        likelihood = self.likelihood()
        for _ in range(_MOST_REVISIONS * needs_revising(self.unknowns)):
            if not self.revise(likelihood, tempered(likelihood, self.unknowns.size, _CANDIDATES, self.rng, moves=3).U):
                break
            likelihood = self.likelihood()
        likelihood = Likelihood(self.unknowns, likelihood.emulator)
        return likelihood, posterior_sample(likelihood, self.unknowns.size, self.rng)

    def result(self) -> Calibration:
        likelihood, sample = self.final or self._posterior()
        unknowns, rng = likelihood.unknowns, self.rng
        names, evidence, inputs = unknowns.parameters, unknowns.evidence, unknowns.inputs
        scores, values = unknowns.scores(sample.U)[:, : len(names)], unknowns.values(sample.U)
        rows = sample.rows(_DRAWS, rng)
        stds, U = _std(values, sample.masses), sample.U[rows]
        without = Likelihood(unknowns, likelihood.emulator, exact=True)
        reweighed = Sample(U, special.softmax(without(U) - sample.logs[rows]), sample.logs[rows])
        if reweighed.effective_size > 200:
            narrower = _std(values[rows], reweighed.masses) / values[rows].std(axis=0)
        else:
            narrower = unknowns.values(tempered(without, unknowns.size, 400, rng).U).std(axis=0) / stds
        shares = np.clip(1 - narrower, 0, 1)
        residuals = Residuals.of(likelihood, U[:1000], rng)
        noise = residuals.noise
        predicted = likelihood.predictions(U[:400], rng)
        low, high = np.quantile(predicted, [0.025, 0.975], axis=0)
        place = np.where(
            np.isnan(evidence.positions[evidence.site]), evidence.experiment + 1, evidence.positions[evidence.site]
        )
        measured, low, fitted, high = evidence.as_measured(np.array([evidence.values, low, residuals.fitted, high]))
        deviations = noise * fitted if evidence.noise_law == LOGNORMAL else noise
        table = np.column_stack([place, evidence.experiment, measured, deviations, low, fitted, high])
        chi_square = min(terms.gaussian()[0].min() for terms in likelihood.at(U[:1000]).variants)
        notes = residuals.notes()
        if not has_code(notes, "model_mismatch"):
            notes = mismatch_notes(unknowns, chi_square, residuals.scores()) + notes
        notes += parameter_notes(unknowns, scores[rows]) + self._run_notes(shares, U)
        law, misplaced = joint_law(likelihood, sample, float(shares.max()), rng)
        notes += scatter_notes(likelihood, U[0], noise) + law_notes(misplaced)
        grid = np.array([inputs[name].at_normal(np.linspace(-2.9, 2.9, 100)) for name in names])
        kinds = np.where(unknowns.revision.wild, WILD, evidence.side)
        parameters = dict(zip(names, _figures(values, sample.masses)))
        visited = unknowns.points(U, np.resize(np.unique(unknowns.experiments), len(U)))
        telling = self.telling_suspects(visited)
        if len(telling):
            other = self._parameters_if_true(telling)
            parameters = spanning(parameters, other)
            notes.append(self._unsettled_note(telling, other))
        if len(others := np.setdiff1d(self.suspects, telling)):
            notes.append(catalogue.SUSPECTS_AFAR(count=len(others), listed=self._named(others)))
        return Calibration(
            parameters=parameters,
            std=dict(zip(names, stds.tolist())),
            emulator_share=dict(zip(names, shares.tolist())),
            noise=residuals.noise_figures(),
            noise_form=residuals.noise_forms(),
            wild=residuals.wild_readings(),
            scatter=dict(zip(unknowns.scatter, _figures(unknowns.spreads(sample.U), sample.masses))),
            left_out=residuals.left_out(),
            _kinds={evidence.names[k]: kinds[evidence.output == k] for k in np.unique(evidence.output)},
            n_runs=self.spent,
            draws=values[rows],
            _joint=law.stored(),
            _priors=np.transpose([grid, [inputs[name].pdf(x) for name, x in zip(names, grid)]], (0, 2, 1)),
            _fits={evidence.names[k]: table[evidence.output == k] for k in np.unique(evidence.output)},
            warnings=notes,
        )

    def _parameters_if_true(self, suspects: Array) -> dict[str, Estimate]:
        other = copy(self)
        other.trusted = self.trusted | {tuple(x) for x in self.X[suspects]}
        other.emulator = None
        sample = tempered(other.likelihood(), self.unknowns.size, _DRAWS // 4, self.rng)
        return dict(zip(self.unknowns.parameters, _figures(self.unknowns.values(sample.U), sample.masses)))

    def _named(self, rows: Array) -> str:
        return "; ".join(f"the run at {in_words(self.unknowns.inputs.point(x))}" for x in self.X[rows[:12]].tolist())

    def _unsettled_note(self, suspects: Array, other: dict[str, Estimate]) -> Note:
        means = in_words({name: figure.estimate for name, figure in other.items()})
        return catalogue.SUSPECTS_IN_CALIBRATION(count=len(suspects), listed=self._named(suspects), other=means)

    def _run_notes(self, shares: Array, U: Array) -> list[Note]:
        notes, crashed = [], int(np.isnan(self.Y).any(axis=1).sum())
        unknowns, (low, high) = self.unknowns, trusted_box(self.X)
        X = unknowns.points(U, np.resize(np.unique(unknowns.experiments), len(U)))
        far = np.mean((low > X) | (high < X), axis=0) > 0.05
        if far.any():
            listed = ", ".join(np.array(unknowns.inputs.names)[far])
            notes.append(catalogue.POSTERIOR_BEYOND_RUNS(listed=listed))
        if shares.max() > _NOTABLE_SHARE:
            notes.append(catalogue.EMULATOR_ERROR(percent=100 * shares.max()))
        if self.local:
            notes.append(catalogue.LOCAL_POSTERIOR())
        if crashed:
            notes.append(catalogue.CRASHES_IN_CALIBRATION(crashed=crashed, total=len(self.Y)))
        return notes


class _Buyer:
    """Buys runs where the posterior lies, until the emulator's error there is small beside the noise."""

    def __init__(self, inference: Inference, simulate: Callable[[Array], Array]) -> None:
        self.inference, self.simulate, self.rng = inference, simulate, inference.rng
        self.experiments = np.unique(self.unknowns.experiments)
        self.size = 1  # of a batch
        self.nearly_exact = self.unsettled = False

    @property
    def unknowns(self) -> Unknowns:
        return self.inference.unknowns

    def start(self, budget: int) -> None:
        unknowns, earlier = self.unknowns, self.inference.X
        d = len(unknowns.parameters) + len(unknowns.others) + len(unknowns.evidence.conditions)
        count = min(max(min(8 * d, budget // 3), 2 * d + 4) - len(earlier), budget)
        if count > 0:
            X = extend_design(unknowns.inputs, earlier, count, rng=self.rng)
            for name, values in unknowns.evidence.conditions.items():
                X[:, unknowns.inputs.names.index(name)] = np.resize(values[self.experiments], count)
            self.run(X)

    def refit(self, left: int) -> None:
        unknowns, rng = self.unknowns, self.rng
        self.likelihood = self.inference.likelihood()
        # Near the end the candidates come from the posterior itself, so that any false mode of it gets a run.
        self.posterior: Sample | None = None
        if self.nearly_exact or left <= self.size:
            self.posterior = posterior_sample(self.likelihood, unknowns.size, rng)
            self.U = self.posterior.U[self.posterior.rows(_DRAWS, rng)]
        else:
            self.U = tempered(self.likelihood, unknowns.size, _CANDIDATES, rng, _EXPLORING, 3).U
        n = len(self.U)
        self.X = unknowns.points(
            self.U, rng.choice(self.experiments, n), rng.standard_normal((n, len(unknowns.others)))
        )
        stds = self.likelihood.emulator.codes(unknowns.inputs.columns.one_hot(self.X))[1]
        self.variances = np.sum(stds**2, axis=1)
        self.nearly_exact = bool(np.quantile(self.variances, 0.9) < _EXACT)
        plain = not (unknowns.others or unknowns.scatter or unknowns.evidence.conditions or unknowns.discrepancy)
        if (
            plain
            and np.median(self.variances) > _LOST
            and len(self.inference.X) >= _PATIENCE * len(unknowns.parameters)
        ):
            self.inference.local = True
        # While the emulator's error is above the noise, the residuals show that error and not the noise's form.
        if unknowns.scatter or np.median(self.variances) < 1:
            self.unsettled = self.inference.revise(self.likelihood, self.U)
        self.follow_ups = self.inference.follow_ups(self.X)

    def is_done(self) -> bool:
        if len(self.follow_ups):
            return False
        if self.posterior and self.nearly_exact and self.variances.max() < 30 * _EXACT and not self.unsettled:
            self.inference.final = self.likelihood, self.posterior
        return self.inference.final is not None

    def choose(self, left: int) -> Array:
        if len(self.follow_ups):
            return self.follow_ups[:left]
        emulator = self.likelihood.emulator
        if emulator.region and np.median(self.variances) > 1:
            return self._downhill(min(self.size, left))
        # The emulator's own best guess comes first: whether it is right or wrong, that run says much.
        best = Likelihood(self.unknowns, emulator, exact=True)(self.U[:_CANDIDATES]).argmax()
        X = self.X[[best, *np.argsort(-self.variances)[:20], *range(_CANDIDATES)]]
        X = X[first_occurrences(X)]
        return X[emulator.most_telling(self.unknowns.inputs.columns.one_hot(X), min(self.size, left))]

    def _downhill(self, count: int) -> Array:
        """Points where the emulator, taken at its word, fits about as well as its error lets it tell."""
        unknowns, trusting = self.unknowns, Likelihood(self.unknowns, self.likelihood.emulator, exact=True)
        power = min(_EXPLORING, 3 / np.quantile(self.variances, 0.1))
        X = unknowns.points(tempered(trusting, unknowns.size, _CANDIDATES, self.rng, power).U, 0)
        return X[first_occurrences(X)][:count]

    def run(self, points: Array) -> None:
        inference = self.inference
        inference.X = np.vstack([inference.X, points])
        inference.Y = np.vstack([inference.Y, self.simulate(points)])
        inference.spent += len(points)


def _std(values: Array, masses: Array) -> Array:
    return np.sqrt(masses @ (values - masses @ values) ** 2)


def _figures(values: Array, masses: Array) -> list[Estimate]:
    return [
        Estimate(masses @ x, tuple(np.quantile(x, [0.025, 0.975], weights=masses, method="inverted_cdf")))
        for x in values.T
    ]
