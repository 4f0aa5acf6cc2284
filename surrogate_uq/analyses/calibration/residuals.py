"""What the residuals say once the posterior is known: of the noise, and of each experiment."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, special, stats

from ...core import catalogue
from ...core.notes import Note
from ...core.numeric import Array
from ...core.results import Estimate
from .evidence import LOGNORMAL, NORMAL, STUDENT
from .likelihood import Likelihood
from .noise import Form, Series
from .revision import fit_and_directions, verdict_on

RARE = 1e-3  # a p-value
_FEWEST_STRETCHES = 4  # of a curve, each a correlation length long: with fewer, noise looks like a wrong model
_EXACT_DATA = 0.05  # of the stated noise: such residuals are those of simulated measurements
_MOST_READINGS = 1500  # of an experiment, for it to be left out
_MOST_LEVERAGE = 0.99


@dataclass(frozen=True)
class Residuals:
    """``U`` are equally weighted draws of the posterior."""

    likelihood: Likelihood
    U: Array
    fitted: Array  # of each specimen, if they differ
    directions: Array
    noises: Array  # (draws, readings)
    shares: Array  # the posterior probability of each variant of the noise

    @classmethod
    def of(cls, likelihood: Likelihood, U: Array, rng: np.random.Generator) -> "Residuals":
        unknowns = likelihood.unknowns
        fitted, directions = fit_and_directions(likelihood, U)
        chances = special.softmax(likelihood.at(U).of_each(), axis=0)
        picks = np.sum(rng.random(len(U)) > np.cumsum(chances, axis=0)[:-1], axis=0) if len(chances) > 1 else 0
        noises = np.choose(np.reshape(picks, (-1, 1)), [likelihood.noise_of(U, k) for k in range(len(chances))])
        return cls(
            likelihood,
            U,
            unknowns.revision.fitted if unknowns.scatter else fitted,
            directions,
            noises,
            chances.mean(axis=1),
        )

    @property
    def noise(self) -> Array:
        return np.median(self.noises, axis=0)

    @property
    def _forms(self) -> dict[int, Form]:
        """The likeliest, for each output whose noise was estimated."""
        unknowns = self.likelihood.unknowns
        return dict(zip(unknowns.evidence.estimated.tolist(), unknowns.revision.variants[self.shares.argmax()]))

    def noise_figures(self) -> dict[str, Estimate]:
        """A typical reading's deviation."""
        evidence, found = self.likelihood.unknowns.evidence, {}
        for k, rows in zip(evidence.estimated, self.likelihood.groups[1:]):
            typical = np.sqrt(np.mean(self.noises[:, rows] ** 2, axis=1))
            found[evidence.names[k]] = Estimate(typical.mean(), tuple(np.quantile(typical, [0.025, 0.975])))
        return found

    def noise_forms(self) -> dict[str, dict[str, float | str]]:
        unknowns, found = self.likelihood.unknowns, dict[str, dict[str, float | str]]()
        for place, ((k, form), (name, figure)) in enumerate(zip(self._forms.items(), self.noise_figures().items())):
            forms, fitted = (
                [variant[place] for variant in unknowns.revision.variants],
                self.fitted[unknowns.evidence.output == k],
            )
            level = float(np.sqrt(np.mean(fitted**2))) or 1.0
            found[name] = {
                "description": form.describe(figure.estimate, fitted),
                "constant": figure.estimate * form.constant_share**0.5,
                "proportional": figure.estimate * (1 - form.constant_share) ** 0.5 / level,
                "correlation": float(self.shares @ [one.correlation for one in forms]),
                "law": unknowns.evidence.noise_law,
            }
            if unknowns.evidence.noise_law == LOGNORMAL:
                share = float(np.sqrt(np.expm1(figure.estimate**2)))
                words = replace(form, constant_share=0.0).describe(share, np.ones(1))
                found[name] |= {"description": f"log-normal, {words}", "constant": 0.0, "proportional": share}
            elif unknowns.evidence.noise_law == STUDENT:
                found[name]["description"] = f"heavy-tailed, {found[name]['description']}"
        return found

    def _whitened(self, A: Array, rows: Array) -> Array:
        """``A`` has a row for each of these readings."""
        evidence, whitened = self.likelihood.unknowns.evidence, np.empty(A.shape)
        stated = self.likelihood.groups[0][rows]
        whitened[stated] = self.likelihood.whitened_as_stated(A[stated], rows[stated])
        for form, group in zip(self._forms.values(), self.likelihood.groups[1:]):
            own = group[rows]
            whitened[own] = Series.of(evidence, rows[own]).whitened(A[own], self.noise[rows[own]], form.correlation)[0]
        return whitened

    def scores(self) -> Array:
        """The residuals' innovations, over their deviation; NaN for a reading that is wild or censored."""
        unknowns, scores = self.likelihood.unknowns, np.full(len(self.fitted), np.nan)
        rows = np.flatnonzero(unknowns.used)
        scores[rows] = self._whitened((unknowns.evidence.values - self.fitted)[rows, None], rows)[:, 0]
        return scores

    def left_out(self) -> dict[str, Any]:
        """For each experiment, the RMS error of its prediction from the others, over what noise and posterior allow.

        For a model that is linear over the posterior, χ² is rᵀ (N − C)⁻¹ r, with N the noise's covariance and C the
        posterior's.
        """
        unknowns, evidence = self.likelihood.unknowns, self.likelihood.unknowns.evidence
        experiments = np.unique(evidence.experiment[unknowns.used])
        if len(experiments) < 2 or unknowns.discrepancy or np.bincount(evidence.experiment).max() > _MOST_READINGS:
            return {}
        means, roots = self.likelihood.moments(self.U[:400])
        errors = []
        for experiment in experiments:
            rows = np.flatnonzero((evidence.experiment == experiment) & unknowns.used)
            merged = unknowns.experiments[rows[0]]
            root = roots[merged][np.isin(np.flatnonzero(unknowns.experiments == merged), rows)]
            moves = (means - means.mean(axis=0))[:, rows].T / np.sqrt(len(means))
            A = self._whitened(np.column_stack([root, moves, (evidence.values - means.mean(axis=0))[rows]]), rows)
            own = A[:, : root.shape[1]]
            A = linalg.solve_triangular(
                np.linalg.cholesky(np.eye(len(rows)) + own @ own.T), A[:, root.shape[1] :], lower=True
            )
            axes, sizes, _ = np.linalg.svd(A[:, :-1], full_matrices=False)
            leverages = np.minimum(sizes**2, _MOST_LEVERAGE)
            squares = A[:, -1] @ A[:, -1] + (axes.T @ A[:, -1]) ** 2 @ (leverages / (1 - leverages))
            errors.append(np.sqrt(squares / len(rows)))
        return {"experiment": list(map(evidence.label, experiments)), "error": np.array(errors)}

    def wild_readings(self) -> list[dict[str, float | str | None]]:
        evidence = self.likelihood.unknowns.evidence
        return [
            {
                "output": evidence.names[evidence.output[row]],
                "experiment": evidence.label(evidence.experiment[row]),
                "position": None if np.isnan(position := evidence.positions[evidence.site[row]]) else float(position),
                "value": float(evidence.as_measured(evidence.values[row])),
            }
            for row in np.flatnonzero(self.likelihood.unknowns.revision.wild)
        ]

    def notes(self) -> list[Note]:
        notes = [*self._on_misfits(), *self._on_long_correlations(), *self._on_stated_noise(), *self._on_experiments()]
        if wild := self.wild_readings():
            listed = ", ".join(
                f"{one['value']:.6g} ({one['output']}, experiment {one['experiment']}"
                + ("" if one["position"] is None else f", position {one['position']:.6g}")
                + ")"
                for one in wild[:12]
            )
            notes.append(catalogue.WILD_MEASUREMENTS(count=len(wild), listed=listed))
        return notes + self._on_extremes_left_out()

    def _on_extremes_left_out(self) -> list[Note]:
        """A wild reading that is beyond all the others may be the very event that the study is about."""
        evidence = self.likelihood.unknowns.evidence
        wild = self.likelihood.unknowns.revision.wild
        notes = []
        for k, name in enumerate(evidence.names):
            dropped = evidence.values[wild & (evidence.output == k)]
            kept = evidence.values[~wild & (evidence.output == k)]
            if len(dropped) and len(extremes := dropped[(dropped > kept.max()) | (dropped < kept.min())]):
                farthest = evidence.as_measured(extremes[np.abs(extremes - np.median(kept)).argmax()])
                notes.append(catalogue.EXTREMES_LEFT_OUT(count=len(extremes), name=name, farthest=farthest))
        return notes

    def _on_misfits(self) -> list[Note]:
        unknowns = self.likelihood.unknowns
        evidence = unknowns.evidence
        notes = []
        for k, rows in zip(evidence.estimated, self.likelihood.groups[1:]):
            verdict = verdict_on(unknowns, rows, self.fitted, self.directions)
            if verdict is None or not len(verdict.misfits):
                continue
            above = int(np.sum(evidence.values[verdict.misfits] > self.fitted[verdict.misfits]))
            below = len(verdict.misfits) - above
            cure = ""
            if evidence.noise_law == NORMAL:
                cure = (
                    ' The noise is then hardly normal: compare the posterior with noise_law "student" or "lognormal".'
                )
            notes.append(catalogue.ONE_SIDED_MISFITS(name=evidence.names[k], above=above, below=below, cure=cure))
        return notes

    def _on_long_correlations(self) -> list[Note]:
        evidence, notes = self.likelihood.unknowns.evidence, []
        for k, form in self._forms.items() if evidence.correlation is None else ():
            own = evidence.output == k
            stretches = -own.sum() / len(np.unique(evidence.experiment[own])) * np.log(form.correlation or 1e-300)
            if stretches < _FEWEST_STRETCHES:
                notes.append(catalogue.RESIDUALS_TREND(name=evidence.names[k]))
        return notes

    def _on_stated_noise(self) -> list[Note]:
        unknowns, evidence, notes = self.likelihood.unknowns, self.likelihood.unknowns.evidence, []
        if evidence.noise_law == STUDENT:  # these tests are of normal noise
            return []
        for k, name in enumerate(evidence.names):
            own = self.likelihood.groups[0] & (evidence.output == k) & unknowns.used
            verdict = verdict_on(unknowns, own, self.fitted, self.directions)
            if verdict is None or verdict.std < _EXACT_DATA * np.median(self.noise[own]):
                continue
            rows = np.flatnonzero(own)
            A = self._whitened(np.column_stack([self.directions, evidence.values - self.fitted])[rows], rows)
            basis = linalg.orth(A[:, :-1], rcond=1e-8)
            scores = A[:, -1] - basis @ (basis.T @ A[:, -1])
            if _contradict(scores, basis.shape[1], Series.of(evidence, rows), np.abs(self.fitted[rows])):
                wild = f", and {len(verdict.wild)} wild reading(s)" * bool(len(verdict.wild))
                notes.append(
                    catalogue.NOISE_CONTRADICTED(
                        name=name, suggestion=verdict.form.describe(verdict.std, self.fitted[own]), wild=wild
                    )
                )
        return notes

    def _on_experiments(self) -> list[Note]:
        unknowns, evidence = self.likelihood.unknowns, self.likelihood.unknowns.evidence
        if unknowns.scatter or unknowns.others:
            return []
        numbers, scores = (
            evidence.experiment[unknowns.used],
            ((evidence.values - self.fitted) / self.noise)[unknowns.used],
        )
        groups = [scores[numbers == experiment] for experiment in np.unique(numbers)]
        repeated = len(groups) - len(np.unique(unknowns.experiments)) >= 2
        if len(scores) >= 2 * len(groups) >= 6 and scores.std() > _EXACT_DATA:
            apart = stats.f_oneway(*groups).pvalue < RARE
        else:  # single readings cannot tell noise from specimens that differ, unless the noise is known
            apart = repeated and (len(evidence.estimated) or stats.chi2.sf(scores @ scores, len(scores)) < RARE)
        return [catalogue.SCATTER_TAKEN_FOR_NOISE()] if apart else []


def _contradict(scores: Array, fitted: int, series: Series, levels: Array) -> bool:
    """Whether the innovations have the wrong size, a memory or a wild one, or grow with the value."""
    n, linked = len(scores), np.isfinite(series.gaps)
    size = stats.chi2.sf(scores @ scores, n - fitted)
    memory = scores[linked] @ scores[series.previous[linked]] / np.mean(scores**2) / np.sqrt(max(linked.sum(), 1))
    growth = stats.spearmanr(levels, np.abs(scores)).pvalue if np.ptp(levels) else 1.0
    return bool(
        min(size, 1 - size, special.ndtr(-memory), 2 * n * special.ndtr(-np.abs(scores).max()), growth) < RARE / 2
    )
