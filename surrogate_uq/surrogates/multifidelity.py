"""Learning a costly *fine* code with the help of *coarse* ones, each of which is a *level*.

A coarse level gets a surrogate of its own. A *link* then fits the fine output to the inputs and that surrogate's
prediction, which is the last column of the link's runs.
"""

import time
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..core import catalogue
from ..core.numeric import Array, varies
from ..inputs.columns import Columns
from .chaos.estimator import PolynomialChaos
from .common.fits import Blend, Fit, Member
from .common.polynomials import Basis
from .common.response import Responding
from .common.runs import Runs
from .common.scales import InputScale, OutputScale, one_signed
from .kriging.estimator import Kriging
from .kriging.noise import Noise
from .kriging.search import Choices, Search, Trial, View, named_trend
from .linked import Linked, inherited_covariance
from .selection.auto import AutoSurrogate
from .selection.race import Race
from .selection.responses import Bounds
from .selection.winner import Selection

# The names of the two families of link.
_CORRECTED = "coarse_corrected"
_AS_INPUT = "coarse_as_input"
LINKS = (_CORRECTED, _AS_INPUT)

# These were chosen by trial. benchmarks/fidelity.py would show a change.
_MOST_ERROR_RATIO = 0.9  # a link's RMS error may be at most this times that of the fine runs alone
_LEAST_RELIANCE = 2.0  # and the coarse code's effect on its predictions must be at least this times that error
_DISQUALIFYING = 1e3  # the penalty on the error of a link that fails either test
_WELL_LINKED = 0.01  # a 1 − Q² at which no cheaper level is linked
_LEAST_USED_WEIGHT = 0.3  # of the links in the final blend: with less, the coarse runs count as ignored
_AGREEING = 0.9  # the correlation of two codes that go together
_LEAST_RUNS_FOR_CHAOS = 8
_CORRECTION_STARTS = (1.5, 0.4)  # a correction's first length scales, over √d
_CORRECTION_POOLING = 0.3  # the precision of a prior that draws those length scales together
_INPUT_START = 6.0  # in a link that is mainly a function of the coarse output: the inputs' first length scales, over √d
_COARSE_START = 1.5  # and that of the coarse output

_MOST_LISTED = 12  # runs named in a warning


@dataclass(frozen=True)
class _HeldOut:
    """A coarse surrogate that answers at its own runs as it did when they were held out.

    In a nested design the fine runs lie at coarse ones, where the coarse surrogate is exact. A link that was validated
    there would look better than it is at a new point.
    """

    fit: Selection
    held_out: dict[bytes, tuple[float, float]]  # a point's bytes -> its held-out mean and standard deviation

    @classmethod
    def of(cls, fit: Selection, X: Array) -> "_HeldOut":
        """Return the stand-in for a surrogate that was fitted at the points ``X``."""
        validation = fit.validation
        held_out = {}
        for x, mean, std in zip(X[validation.rows], validation.predicted, validation.std):
            held_out[bytes(x)] = (mean, std)
        return cls(fit, held_out)

    def mean(self, X: Array) -> Array:
        return self.mean_std(X)[0]

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        mean, std = np.array(self.fit.mean_std(X))
        for row, x in enumerate(X):
            if bytes(x) in self.held_out:
                mean[row], std[row] = self.held_out[bytes(x)]
        return mean, std

    def describe(self) -> str:
        return self.fit.describe()


class MultiFidelity(AutoSurrogate):
    """``AutoSurrogate``, with further candidates that build on the runs of coarser codes.

    One scales and corrects a surrogate of the coarse runs, and one takes it as a further input. They are validated on
    the fine runs beside the families that ignore the coarse ones. The designs need not be nested.

    Parameters
    ----------
    inputs : Inputs, optional
    candidates : list of str, optional
        The families for each level on its own, as for ``AutoSurrogate``.
    discount_suspects : bool
    bounds : (float or None, float or None), optional
    random_state : int

    Attributes
    ----------
    chosen_ : str
        "coarse_corrected", "coarse_as_input", or the name of a family if the coarse runs did not help.
    gain_ : float
        The squared error of the fine runs alone, over this surrogate's.

    Examples
    --------
    >>> X, X_coarse = np.linspace(0, 1, 6)[:, None], np.linspace(0, 1, 30)[:, None]
    >>> y, y_coarse = 2 * np.sin(12 * X[:, 0]) + 1, np.sin(12 * X_coarse[:, 0])
    >>> model = uq.MultiFidelity().fit(X, y, cheaper=[(X_coarse, y_coarse)])
    >>> bool(abs(model.predict([[0.5]])[0] - 2 * np.sin(6) - 1) < 0.01)
    True
    """

    extras = ("noise", "gradients", "cheaper")

    def fit(
        self, X: Any, y: Any, *, cheaper: Any = (), noise: Any = None, gradients: Any = None, trusted: Any = ()
    ) -> Self:
        """Fit as ``AutoSurrogate`` does. ``cheaper`` is a list of pairs (X, y) of coarse runs, the cheapest last."""
        return self.fit_checked(X, y, noise, gradients, cheaper, trusted)

    def fit_runs(self, runs: Runs, columns: Columns | None = None) -> Self:
        """Fit one output's checked runs, and warn of coarse runs that were left out or were of no use."""
        super().fit_runs(runs, columns)
        for number, level in enumerate(self.trained_.runs.cheaper, 1):
            suspects = level.memo.get("suspects", ())
            if len(suspects):
                values = [f"{level.y[row]:.6g} in run {row + 1} of the coarse level {number}" for row in suspects]
                listed = ", ".join(values[:_MOST_LISTED])
                self.trained_.notes.append(catalogue.COARSE_GLITCHES(count=len(suspects), listed=listed))
        weights = self.weights_
        weight_of_links = sum(weights.get(name, 0) for name in LINKS)
        if runs.cheaper and weight_of_links < _LEAST_USED_WEIGHT and not self._codes_agree():
            self.trained_.notes.append(catalogue.COARSE_RUNS_IGNORED())
        return self

    def inherited_covariance(self, X: Array) -> Array | None:
        """Return the covariance, at encoded points, of the error that more coarse runs would remove; None if none.

        Codes that agree count even while the coarse surrogate is still too poor to be chosen.
        """
        covariance = inherited_covariance(self.trained_.fit, X)
        corrected = self._corrected_fit()
        if covariance is None and corrected is not None and self._codes_agree():
            return inherited_covariance(corrected, X)
        return covariance

    def _corrected_fit(self) -> Fit | None:
        """Return the candidate that scales and corrects the coarse surrogate, whether or not it was chosen."""
        fit = self.trained_.fit
        if isinstance(fit, Selection):
            return fit.members.get(_CORRECTED)
        return None

    def _codes_agree(self) -> bool:
        """Return whether the codes go together, so that coarse runs which were ignored were merely not needed."""
        runs = self.trained_.runs
        if not varies(runs.y):
            return True
        fit = self._corrected_fit()
        if isinstance(fit, Responding):
            fit = fit.fit
        if isinstance(fit, Blend):
            fit = fit.parts[0]
        if not isinstance(fit, Linked):
            return False
        coarse = fit.coarse.mean(runs.X)
        return bool(varies(coarse) and abs(np.corrcoef(coarse, runs.y)[0, 1]) > _AGREEING)

    @property
    def gain_(self) -> Any:
        def gain(selection: Selection) -> float:
            validations = selection.comparison.validations
            error_alone = min(validation.rmse for name, validation in validations.items() if name not in LINKS)
            if not error_alone:
                return 1.0
            return (error_alone / max(selection.validation.rmse, 1e-8 * error_alone)) ** 2

        return self._selected(gain)

    def _race(self, runs: Runs, noise: Noise | None, bounds: Bounds) -> tuple[Race, dict[str, str]]:
        """Validate the candidates, and disqualify the links that do not owe their place to the coarse runs.

        Among many candidates, one of the links may otherwise win by chance.
        """
        race, refusals = super()._race(runs, noise, bounds)
        errors = {entrant: race.validation(entrant).rmse for entrant in race.finishers}
        unlinked_errors = [error for entrant, error in errors.items() if entrant.family not in LINKS]
        error_alone = min(unlinked_errors, default=np.inf)
        if not np.isfinite(error_alone):
            return race, refusals
        for entrant, error in errors.items():
            fit = entrant.member.fit
            if not isinstance(fit, Linked):
                continue
            if error > _MOST_ERROR_RATIO * error_alone or _coarse_effect(fit, runs.X) < _LEAST_RELIANCE * error:
                entrant.penalty = _DISQUALIFYING
        return race, refusals

    def enter_first(self, race: Race) -> None:
        """Enter the links in the race of candidates, ahead of the families that ignore the coarse runs.

        A level's surrogate builds on the cheaper levels, so those are linked directly only if it is of little use.
        """
        levels = race.runs.cheaper
        for k, level in enumerate(levels):
            if varies(level.y) and varies(race.runs.y) and race.least_error > _WELL_LINKED:
                self._enter_links(race, level, levels[k + 1 :])

    def _enter_links(self, race: Race, level: Runs, cheaper: tuple[Runs, ...]) -> None:
        """Enter every link to one ``level``, whose own surrogate builds on the ``cheaper`` ones."""
        started = time.perf_counter()
        coarse, coarse_X = self._coarse_surrogate(level, cheaper)
        held_out = _HeldOut.of(coarse, coarse_X)
        runs = _with_coarse_column(race.runs, coarse)
        if not varies(runs.X[:, -1]):
            return

        corrections = _corrections(runs)
        functions = _functions_of_coarse(runs, self.seed_)

        def enter(family: str, link: Member, words: str) -> None:
            fit = Linked(coarse.winner, coarse.validation.std_factor, link.fit, words)

            def refit(part: Runs) -> Fit:
                return replace(fit, coarse=held_out, link=link.refit(_with_coarse_column(part, coarse)))

            race.enter(family, Member(fit, refit), time.perf_counter() - started, to_the_end=False)

        for link in corrections:
            enter(_CORRECTED, link, "scaled and corrected by")
        for link in functions:
            enter(_AS_INPUT, link, "as a further input of")

    def _coarse_surrogate(self, level: Runs, cheaper: tuple[Runs, ...]) -> tuple[Selection, Array]:
        """Return a level's surrogate and its points, which leave out the runs that the others contradict."""
        if "surrogate" not in level.memo:
            level.memo["suspects"] = self.suspects(level)
            kept = replace(level.without(level.memo["suspects"]), cheaper=cheaper)
            level.memo["surrogate"] = (self.fitted(kept), kept.X)
        return level.memo["surrogate"]


def _coarse_effect(fit: Linked, X: Array) -> float:
    """Return the standard deviation of the change in the predictions when each point gets another's coarse value."""
    shuffled = np.column_stack([X, np.roll(fit.coarse.mean(X), 1)])
    return float(np.std(fit.link.mean(shuffled) - fit.mean(X)))


def _with_coarse_column(runs: Runs, coarse: Fit) -> Runs:
    """Return the runs as a link takes them, with the coarse surrogate's prediction as a last input."""
    X = np.column_stack([runs.X, coarse.mean(runs.X)])
    return Runs(X, runs.y, runs.noise, runs.aimed, blocks=runs.blocks, masses=runs.masses)


def _views(runs: Runs) -> list[View]:
    """Return a link's runs on plain scales and, if possible, on the logarithms of the two codes' outputs.

    The logarithms suit a coarse code that errs by a factor.
    """
    views = [View(runs, InputScale.standardising(runs.X), OutputScale.standardising(runs.y))]
    if one_signed(runs.y) and runs.X[:, -1].min() > 0:
        d = runs.X.shape[1]
        only_last = np.arange(d) == d - 1
        scale = InputScale.standardising(runs.X, logged=only_last)
        views.append(View(runs, scale, OutputScale.standardising(runs.y, log=True)))
    return views


def _new_search() -> Search:
    """Return a search of kriging's forms that ranks them by their leave-one-out error."""
    return Search(lambda view, process: process.leave_one_out_error(view.runs.weights))


def _corrections(runs: Runs) -> list[Member]:
    """Return the best links of the form y = ρ · coarse + δ(x), where δ is a process, as in Kennedy and O'Hagan (2000).

    The coarse prediction is in the trend, and not in the kernel.
    """
    d = runs.X.shape[1]
    members = []
    for view in _views(runs):
        trends = [named_trend("last", view.scale)]
        if len(runs) >= 2 * d + 2:
            trends.append(Basis.monomials(view.scale, 1))
        # A factor of 0 hides the coarse column from the kernel. The trends keep the scale that they were made with.
        hiding_last = replace(view.scale, factor=np.append(view.scale.factor[:-1], 0))
        kernel_view = replace(view, scale=hiding_last)

        search = _new_search()
        starts = []
        for stretch in _CORRECTION_STARTS:
            guess = search.guess(kernel_view, "matern52", stretch, nugget=1e-4)
            starts.append(replace(guess, pooling=_CORRECTION_POOLING))
        for trend in trends:
            search.attempt(kernel_view, trend, *starts)
        search.descend(Choices(kernels=["gaussian"]))
        members += [Kriging().member(trial) for trial in search.ranked[:2]]
    return members


def _functions_of_coarse(runs: Runs, seed: int) -> list[Member]:
    """Return the links that take the coarse prediction as one more input: some krigings, and a polynomial chaos."""
    kriging = Kriging(discount_suspects=False)
    trials = kriging.trials(runs, np.random.default_rng(seed), diverse=True)[:2]
    trials += _mainly_coarse_trials(runs)
    members = [kriging.member(trial) for trial in trials]
    if len(runs) >= _LEAST_RUNS_FOR_CHAOS:
        chaos = PolynomialChaos()
        chaos.seed_ = seed
        members += chaos.members(runs, np.random.default_rng(seed))
    return members


def _mainly_coarse_trials(runs: Runs) -> list[Trial]:
    """Return the best two krigings that start from the fine output depending on little but the coarse one."""
    d = runs.X.shape[1]
    lengths = np.append(np.full(d - 1, _INPUT_START * np.sqrt(d)), _COARSE_START)
    search = _new_search()
    for view in _views(runs):
        for kernel in ("gaussian", "matern52", "gaussian_additive"):
            search.attempt(view, "constant", replace(search.guess(view, kernel), lengths=lengths))
    return search.ranked[:2]
