"""The likelihood of the readings, with the emulator's error and the inputs that stay random integrated out.

The emulator gives the outputs as ``centre`` plus a sum of *modes*. The *design matrix* W has a row for each reading,
and the columns [modes, discrepancy's basis, reading − centre]. It does not depend on the unknowns, so it is whitened by
the noise and reduced to its Gram matrix Wᵀ W only once. At each point a small matrix T then turns that into the Gram
matrix of W T = [model's errors, discrepancy, residual], from which ``misfit`` computes the likelihood.

Readings come in *groups*. Group 0 has those whose noise is stated. Each output whose noise is estimated has a further
group, whose variance is one of the unknowns. ``U`` always holds n points in the sampler's coordinates.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...core.numeric import Array
from .emulator import Emulator
from .evidence import STUDENT
from .forward import Coefficients, ForwardModel
from .misfit import ROUNDING, CensoredTerms, Misfit, NoiseModelMisfit, diagonals
from .noise import NoiseModel, Series
from .reweighting import ReweightedReadings
from .unknowns import LARGEST_SCORE, NOISE_FLOOR, Unknowns

_PENALTY = 10.0  # in log likelihood, at one standard deviation outside a trust region; a tuning choice
_BLOCK = 1024  # points that are computed at once, which bounds the memory


@dataclass(frozen=True)
class _Whitened:
    """The design matrix, whitened under one model of the noise, and that model's figures for each reading.

    Where the noise is estimated, ``stds``, ``constant`` and ``relative`` are for a group variance of 1.
    """

    design: Array  # (readings, columns); the rows of outliers and censored readings are not whitened
    stds: Array  # at the fitted values
    constant: Array  # at any prediction, the variance is constant + relative × prediction²
    relative: Array
    correlations: Array  # between neighbouring readings
    truncation_variances: Array  # for each estimated noise: what the emulator's modes leave out, in the same units


@dataclass(frozen=True)
class _Prepared:
    """All that can be computed for one model of the noise before the unknowns are given.

    The dicts go by experiment, and their Gram matrices have shape (groups, columns, columns).
    """

    stds: Array  # as in ``_Whitened``
    truncation_variances: Array  # as in ``_Whitened``
    grams: dict[int, Array]  # of the readings whose weights are fixed
    counts: Array  # of those readings, for each estimated noise
    reweighted: dict[int, ReweightedReadings]  # the other readings, whose weights follow the prediction
    pilot_grams: dict[int, Array]  # of all the readings at fixed weights, for the experiments in ``reweighted``


class Likelihood:
    """The log likelihood of the unknowns, up to a constant. With ``exact``, the emulator is taken to have no error."""

    def __init__(self, unknowns: Unknowns, emulator: Emulator, exact: bool = False) -> None:
        evidence = unknowns.evidence
        self.unknowns = unknowns
        self.emulator = emulator
        self.forward = ForwardModel(unknowns, emulator, exact)

        if unknowns.discrepancy:
            self.discrepancy_basis = evidence.discrepancy_basis()
        else:
            self.discrepancy_basis = np.zeros((len(evidence.values), 0))
        # What the emulator's modes leave out of each reading counts as further noise.
        if exact:
            self._truncation_stds = np.zeros(len(evidence.values))
        else:
            self._truncation_stds = emulator.truncation_stds[evidence.site]

        # These are masks of the readings.
        self.stated_group = np.isfinite(evidence.noise)
        self.estimated_groups = [evidence.has_estimated_noise(output) for output in evidence.estimated]
        self._groups = np.array([self.stated_group, *self.estimated_groups])

        noise_models = unknowns.revision.noise_models
        self._prepared = [self._prepare(model) for model in noise_models]
        log_priors = np.array([sum(form.log_prior for form in model) for model in noise_models], float)
        self._log_priors = log_priors - log_priors[0]

    def __call__(self, U: Array, power: float = 1.0) -> Array:
        """Return the log likelihood, shape (n,), with the noise's variance divided by ``power``."""
        blocks = [self.at(U[start : start + _BLOCK]).log_likelihood(power) for start in range(0, len(U), _BLOCK)]
        return np.concatenate(blocks)

    def at(self, U: Array) -> Misfit:
        """Return the terms of the likelihood at these points, which give it cheaply for any tempering."""
        U = np.clip(U, -LARGEST_SCORE, LARGEST_SCORE)
        predictions = self.forward.by_experiment(U)
        censored_rows = np.flatnonzero(self.unknowns.evidence.side)
        censored = self._censored_terms(U, predictions, censored_rows)
        T = self._shared_transform(U)
        misfits = []
        for k, prepared in enumerate(self._prepared):
            grams, log_determinant = self._grams(U, prepared, predictions, T)
            if len(censored_rows):
                noise_variances = self.noise_stds(U, k)[:, censored_rows] ** 2
            else:
                noise_variances = np.empty((len(U), 0))
            misfits.append(
                NoiseModelMisfit(grams, len(self.emulator.modes), log_determinant, censored, noise_variances)
            )
        return Misfit(misfits, self._log_priors, self._penalties(U))

    def noise_stds(self, U: Array, noise_model: int = 0) -> Array:
        """Return each reading's standard deviation, shape (n, readings), under the noise model with this index."""
        group_stds = np.column_stack([np.ones(len(U)), self.unknowns.noise_stds(U)])
        return group_stds @ self._groups * self._prepared[noise_model].stds

    def whitened_as_stated(self, A: Array, rows: Array) -> Array:
        """Whiten the columns of ``A`` by the stated noise. ``A`` has a row for each of the readings ``rows``."""
        evidence = self.unknowns.evidence
        if evidence.covariance is None:
            stds = self._stated_stds()[rows]
            whitened, _ = Series.of(evidence, rows).whitened(A, stds, evidence.correlation or 0.0)
            return whitened
        whitened = np.empty(A.shape)
        experiments = evidence.experiment[rows]
        for experiment in np.unique(experiments):
            own = experiments == experiment
            sites = evidence.site[rows[own]]
            covariance = evidence.covariance[np.ix_(sites, sites)] + np.diag(self._truncation_stds[rows[own]] ** 2)
            whitened[own] = linalg.solve_triangular(np.linalg.cholesky(covariance), A[own], lower=True)
        return whitened

    # The steps that are made once.

    def _stated_stds(self) -> Array:
        """Return each reading's stated noise with the emulator's truncation added, or NaN where none is stated."""
        return np.hypot(self.unknowns.stated_noise, self._truncation_stds)

    def _prepare(self, noise_model: NoiseModel) -> _Prepared:
        """Reduce the readings to Gram matrices, setting apart those whose weights will follow the prediction."""
        unknowns = self.unknowns
        evidence = unknowns.evidence
        whitened = self._whiten(noise_model)
        if evidence.noise_law == STUDENT:
            is_reweighted = np.ones(len(evidence.values), bool)
        else:  # an output's readings stay together, since each may be correlated with the one before
            is_reweighted = np.isin(evidence.output, evidence.output[whitened.relative > 0])

        grams = {}
        reweighted = {}
        pilot_grams = {}
        for experiment in unknowns.distinct_experiments.tolist():
            own = unknowns.ordinary & (unknowns.merged_experiment == experiment)
            grams[experiment] = self._group_grams(whitened.design, own & ~is_reweighted)
            rows = np.flatnonzero(own & is_reweighted)
            if len(rows):
                reweighted[experiment] = self._reweighted_readings(whitened, rows)
                pilot_grams[experiment] = self._group_grams(whitened.design, own)
        counts = (self._groups[1:] & unknowns.ordinary & ~is_reweighted).sum(axis=1)
        return _Prepared(whitened.stds, whitened.truncation_variances, grams, counts, reweighted, pilot_grams)

    def _whiten(self, noise_model: NoiseModel) -> _Whitened:
        """Build the design matrix, and whiten each group's rows by its own noise."""
        unknowns = self.unknowns
        evidence = unknowns.evidence
        centred = evidence.values - self.emulator.centre[evidence.site]
        W = np.column_stack([self.emulator.modes.T[evidence.site], self.discrepancy_basis, centred])

        # These start as the stated noise. The loop below fills in the groups that have none.
        stds = self._stated_stds()
        floors = NOISE_FLOOR * evidence.scales[evidence.output]
        constant = np.maximum(evidence.noise, floors) ** 2 + self._truncation_stds**2
        relative = evidence.relative**2
        correlations = np.full(len(stds), evidence.correlation or 0.0)
        # The ordinary readings are those that are neither outliers nor censored.
        rows = np.flatnonzero(self.stated_group & unknowns.ordinary)
        W[rows] = self.whitened_as_stated(W[rows], rows)

        truncation_variances = []
        for form, group in zip(noise_model, self.estimated_groups):
            fitted = unknowns.revision.fitted[group]  # the model's values in the last fit, which a noise may follow
            rows = np.flatnonzero(group & unknowns.ordinary)
            stds[group] = form.relative_stds(fitted)
            whitened, innovation_stds = Series.of(evidence, rows).whitened(W[rows], stds[rows], form.correlation)
            # In units of the innovations' geometric mean, all forms have one determinant and about one best size.
            unit = np.exp(np.mean(np.log(innovation_stds)))
            W[rows] = whitened * unit
            stds[group] /= unit
            constant[group], relative[group] = np.divide(form.variance_terms(fitted), unit**2)
            correlations[group] = form.correlation
            truncation_variances.append(np.mean((self._truncation_stds[rows] * unit / innovation_stds) ** 2))
        return _Whitened(W, stds, constant, relative, correlations, np.array(truncation_variances))

    def _group_grams(self, W: Array, mask: Array) -> Array:
        """Return Wᵀ W over the readings in ``mask``, for each group. The shape is (groups, columns, columns)."""
        return np.array([W[rows].T @ W[rows] for rows in self._groups & mask])

    def _reweighted_readings(self, whitened: _Whitened, rows: Array) -> ReweightedReadings:
        """Gather what is needed to weigh the readings ``rows``, all of one experiment, anew at each point."""
        evidence = self.unknowns.evidence
        sites = evidence.site[rows]
        series = Series.of(evidence, rows)
        return ReweightedReadings(
            values=evidence.values[rows],
            centre=self.emulator.centre[sites],
            columns=np.column_stack([self.emulator.modes.T[sites], self.discrepancy_basis[rows]]),
            constant=whitened.constant[rows],
            relative=whitened.relative[rows],
            group=self._groups[:, rows].argmax(axis=0),
            previous=series.previous,
            correlation=whitened.correlations[rows] ** series.lags,
            heavy_tailed=evidence.noise_law == STUDENT,
        )

    # The steps that are made at each point.

    def _shared_transform(self, U: Array) -> Array:
        """Return T, shape (n, columns, columns), with only the blocks that all the experiments share.

        ``_grams`` fills in the first row of blocks, from each experiment's law of the modes' coefficients::

            [ root   0                        −mean ]
            [ 0      discrepancy's size × I    0    ]
            [ 0      0                         1    ]
        """
        modes = len(self.emulator.modes)
        terms = self.discrepancy_basis.shape[1]
        T = np.zeros((len(U), modes + terms + 1, modes + terms + 1))
        if terms:
            T[:, modes:-1, modes:-1] = self.unknowns.discrepancy_sizes(U)[:, None, None] * np.eye(terms)
        T[:, -1, -1] = 1
        return T

    def _grams(
        self, U: Array, prepared: _Prepared, predictions: dict[int, Coefficients], T: Array
    ) -> tuple[list[Array], Array]:
        """Return each experiment's Gram matrices of W T, and the log determinant of the noise. ``T`` is overwritten."""
        modes = len(self.emulator.modes)
        variances = self.unknowns.noise_stds(U) ** 2 + prepared.truncation_variances
        precisions = np.column_stack([np.ones(len(U)), 1 / variances])  # of each group
        log_determinant = np.log(variances) @ prepared.counts
        grams = []
        for experiment, group_grams in prepared.grams.items():
            T[:, :modes, :modes] = predictions[experiment].root
            T[:, :modes, -1] = -predictions[experiment].mean
            gram = _transformed(group_grams, precisions, T)
            if experiment in prepared.reweighted:
                # These readings' weights depend on the prediction. The pilot is a first fit at fixed weights, which
                # gives the prediction that sets them.
                further_gram, further_determinant = prepared.reweighted[experiment].gram(
                    means=-T[:, :-1, -1],
                    roots=T[:, :-1, :-1],
                    group_variances=1 / precisions,
                    pilot=_transformed(prepared.pilot_grams[experiment], precisions, T),
                )
                gram += further_gram
                log_determinant = log_determinant + further_determinant
            grams.append(gram)
        return grams, log_determinant

    def _censored_terms(self, U: Array, predictions: dict[int, Coefficients], censored: Array) -> CensoredTerms:
        """Compare the predictions with the limits of the readings that have the indices ``censored``."""
        evidence = self.unknowns.evidence
        experiments = self.unknowns.merged_experiment[censored]
        clearances = np.zeros((len(U), len(censored)))
        variances = np.zeros((len(U), len(censored)))
        for experiment in np.unique(experiments):
            own = experiments == experiment
            rows = censored[own]
            sites = evidence.site[rows]
            modes = self.emulator.modes[:, sites]
            mean, root = predictions[experiment]
            predicted = self.emulator.centre[sites] + mean @ modes
            clearances[:, own] = evidence.side[rows] * (predicted - evidence.values[rows])
            variances[:, own] = np.sum((root.transpose(0, 2, 1) @ modes) ** 2, axis=1)
        if self.unknowns.discrepancy:
            unit_variances = np.sum(self.discrepancy_basis[censored] ** 2, axis=1)
            variances += np.outer(self.unknowns.discrepancy_sizes(U) ** 2, unit_variances)
        return CensoredTerms(clearances, variances)

    def _penalties(self, U: Array) -> Array | float:
        """Return what each point loses in log likelihood for lying outside the emulator's trust region."""
        if self.emulator.region is None:
            return 0.0
        X = self.unknowns.points(U, experiment=0)  # a region is only used when all the experiments are alike
        excess = self.emulator.region.excess(self.unknowns.inputs.columns.one_hot(X))
        return _PENALTY * excess**2


def _transformed(group_grams: Array, precisions: Array, T: Array) -> Array:
    """Return Tᵀ G T at each point, where G is the sum of the groups' Gram matrices times their ``precisions``."""
    if len(group_grams) > 1:
        gram = np.tensordot(precisions, group_grams, 1)
    else:  # there is only the stated noise, whose precision is 1
        gram = group_grams
    transformed = T.transpose(0, 2, 1) @ gram @ T
    # A residual is a difference of large terms, so its rounding error goes by their size and not by its own.
    rounding = ROUNDING * (diagonals(gram)[:, None] @ T**2)[:, 0]
    diagonals(transformed)[:] += rounding
    return transformed
