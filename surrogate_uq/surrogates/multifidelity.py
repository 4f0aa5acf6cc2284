"""Learning a costly code with the help of coarser ones."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..core import catalogue
from ..core.codec import stored_as
from ..core.numeric import Array, varies
from ..inputs.columns import Columns
from .chaos.estimator import PolynomialChaos
from .common.fits import Blend, Fit, Member, Plausible, Wrapper, as_correlation, error_correlation, plausible
from .common.polynomials import Basis
from .common.response import Responding
from .common.runs import Runs
from .common.scales import InputScale, OutputScale, one_signed
from .kriging.estimator import Kriging
from .kriging.noise import Noise
from .kriging.search import Choices, Search, Trial, View, named_trend
from .selection.auto import AutoSurrogate
from .selection.race import Race
from .selection.responses import Bounds
from .selection.winner import Selection

_ADVANTAGE, _RELIANCE = 0.9, 2.0  # its error over the fine runs' own, and the coarse code's part in it over its error
_WELL_LINKED = 0.01  # 1 − Q²
LINKS = ("coarse_corrected", "coarse_as_input")


@stored_as("linked")
@dataclass(frozen=True)
class Linked:
    """``link`` takes the inputs, then the coarse code's prediction."""

    coarse: Fit
    coarse_factor: float  # on its deviation
    link: Fit
    words: str

    def mean(self, X: Array) -> Array:
        return self.link.mean(np.column_stack([X, self.coarse.mean(X)]))

    def _parts(self, X: Array) -> tuple[Array, Array, Array, Array]:
        """The link's points, mean and deviation, and the change that the coarse surrogate's own error would make."""
        coarse, doubt = self.coarse.mean_std(X)
        points = np.column_stack([X, coarse])
        mean, std = self.link.mean_std(points)
        return points, mean, std, self.link.mean(np.column_stack([X, coarse + self.coarse_factor * doubt])) - mean

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        _, mean, std, carried = self._parts(X)
        return mean, np.hypot(std, carried)

    def correlation(self, X: Array) -> Array:
        points, _, std, carried = self._parts(X)
        own, inherited = error_correlation(self.link, points), error_correlation(self.coarse, X)
        return as_correlation(own * np.outer(std, std) + inherited * np.outer(carried, carried))

    def inherited_covariance(self, X: Array) -> Array:
        """Of the part of the error that more coarse runs would remove."""
        carried = self._parts(X)[3]
        return error_correlation(self.coarse, X) * np.outer(carried, carried)

    @property
    def inner(self) -> Sequence[Fit]:
        return self.coarse, self.link

    def plausible(self, count: int, rng: np.random.Generator) -> Plausible:
        """The coarse code's draws lie near one of two values at each point, so the link is asked at those two only."""
        coarse = plausible(self.coarse, count, rng)

        def at(X: Array) -> tuple[Array, Array]:
            values, stds = coarse(X)
            ends = []
            for pick in (values.argmin(axis=1), values.argmax(axis=1)):
                value, std = (part[np.arange(len(X)), pick] for part in (values, stds))
                mean, own = self.link.mean_std(np.column_stack([X, value]))
                carried = self.link.mean(np.column_stack([X, value + self.coarse_factor * std])) - mean
                ends.append(np.array([value, mean, np.hypot(own, carried)])[..., None])
            _, mean, std = np.where(values - ends[0][0] > ends[1][0] - values, ends[1], ends[0])
            return mean, std

        return at

    def describe(self) -> str:
        return f"a surrogate of the coarse runs, {self.words} {self.link.describe()}"


@dataclass(frozen=True)
class _Unseen:
    """A coarse surrogate that answers at its own runs as when they were held out, or nested designs would flatter."""

    fit: Selection
    held_out: dict[bytes, tuple[float, float]]

    def mean(self, X: Array) -> Array:
        return self.mean_std(X)[0]

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        mean, std = np.transpose([self.held_out.get(bytes(x), pair) for x, *pair in zip(X, *self.fit.mean_std(X))])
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
        """``cheaper`` is a list of pairs (X, y), the cheapest last. The rest is as for ``AutoSurrogate``."""
        return self.fit_checked(X, y, noise, gradients, cheaper, trusted)

    def fit_runs(self, runs: Runs, columns: Columns | None = None) -> Self:
        super().fit_runs(runs, columns)
        for number, level in enumerate(self.trained_.runs.cheaper, 1):
            if len(wild := level.memo.get("suspects", ())):
                values = [f"{level.y[row]:.6g} in run {row + 1} of the coarse level {number}" for row in wild]
                self.trained_.notes.append(catalogue.COARSE_GLITCHES(count=len(wild), listed=", ".join(values[:12])))
        weights = self.weights_
        if runs.cheaper and sum(weights.get(name, 0) for name in LINKS) < 0.3 and not self._agree():
            self.trained_.notes.append(catalogue.COARSE_RUNS_IGNORED())
        return self

    def inherited_covariance(self, X: Array) -> Array | None:
        """Of the error that more coarse runs would remove, at encoded points; None if they would remove none.

        Codes that agree count even while the coarse surrogate is still too poor to be chosen.
        """
        fit = self.trained_.fit
        found = _inherited(fit, X)
        if found is None and isinstance(fit, Selection) and LINKS[0] in fit.members and self._agree():
            return _inherited(fit.members[LINKS[0]], X)
        return found

    def _agree(self) -> bool:
        """Whether the codes go together, so that the coarse runs were ignored only for not being needed."""
        runs, fit = self.trained_.runs, self.trained_.fit
        linked = fit.members.get(LINKS[0]) if isinstance(fit, Selection) else None
        linked = linked.fit if isinstance(linked, Responding) else linked
        linked = linked.parts[0] if isinstance(linked, Blend) else linked
        coarse = linked.coarse.mean(runs.X) if isinstance(linked, Linked) else np.zeros(1)
        return not varies(runs.y) or bool(varies(coarse) and abs(np.corrcoef(coarse, runs.y)[0, 1]) > 0.9)

    @property
    def gain_(self) -> Any:
        def gain(selection: Selection) -> float:
            alone = min(check.rmse for name, check in selection.comparison.validations.items() if name not in LINKS)
            return (alone / max(selection.validation.rmse, 1e-8 * alone)) ** 2 if alone else 1.0

        return self._selected(gain)

    def _race(self, runs: Runs, noise: Noise | None, bounds: Bounds) -> tuple[Race, dict[str, str]]:
        """A link must owe its place to the coarse runs, not to being one more candidate."""
        race, refusals = super()._race(runs, noise, bounds)
        errors = {entrant: race.validation(entrant).rmse for entrant in race.finishers}
        alone = min((error for entrant, error in errors.items() if entrant.family not in LINKS), default=np.inf)
        for entrant, error in errors.items():
            if isinstance(fit := entrant.member.fit, Linked) and np.isfinite(alone):
                others = np.column_stack([runs.X, np.roll(fit.coarse.mean(runs.X), 1)])
                if error > _ADVANTAGE * alone or np.std(fit.link.mean(others) - fit.mean(runs.X)) < _RELIANCE * error:
                    entrant.penalty = 1e3
        return race, refusals

    def enter_first(self, race: Race) -> None:
        """A level builds on the cheaper ones, so those are linked directly only if it is of little use."""
        cheaper = race.runs.cheaper
        for k, level in enumerate(cheaper):
            if varies(level.y) and varies(race.runs.y) and race.least_error > _WELL_LINKED:
                self._enter_links(race, level, cheaper[k + 1 :])

    def _enter_links(self, race: Race, level: Runs, cheaper: tuple[Runs, ...]) -> None:
        runs, started = race.runs, time.perf_counter()
        if "surrogate" not in level.memo:
            level.memo["suspects"] = self.suspects(level)
            kept = replace(level.without(level.memo["suspects"]), cheaper=cheaper)
            level.memo["surrogate"] = self.fitted(kept), kept.X
        coarse, X = level.memo["surrogate"]
        checked = coarse.validation
        unseen = _Unseen(coarse, dict(zip(map(bytes, X[checked.rows]), zip(checked.predicted, checked.std))))

        def joined(part: Runs) -> Runs:
            X = np.column_stack([part.X, coarse.mean(part.X)])
            return Runs(X, part.y, part.noise, part.aimed, blocks=part.blocks, masses=part.masses)

        def linked(member: Member, words: str) -> Member:
            fit = Linked(coarse.winner, checked.std_factor, member.fit, words)
            return Member(fit, lambda part: replace(fit, coarse=unseen, link=member.refit(joined(part))))

        both, kriging = joined(runs), Kriging(discount_suspects=False)
        if not varies(both.X[:, -1]):
            return
        members = [(LINKS[0], linked(member, "scaled and corrected by")) for member in _corrections(both)]
        trials = [*kriging.trials(both, np.random.default_rng(self.seed_), diverse=True)[:2], *_through_coarse(both)]
        members += [(LINKS[1], linked(kriging.member(trial), "as a further input of")) for trial in trials]
        members += [(LINKS[1], linked(member, "as a further input of")) for member in _polynomials(both, self.seed_)]
        for name, member in members:
            race.enter(name, member, time.perf_counter() - started, to_the_end=False)


def _inherited(fit: Fit, X: Array) -> Array | None:
    if isinstance(fit, Linked):
        return fit.inherited_covariance(X)
    if not isinstance(fit, Wrapper):
        return None
    weights = fit.weights if isinstance(fit, Blend) else np.ones(len(fit.inner))
    parts = [w * found for w, inner in zip(weights, fit.inner) if (found := _inherited(inner, X)) is not None]
    return np.sum(parts, axis=0) if parts else None


def _views(runs: Runs) -> list[View]:
    """Also between the logarithms of the two codes, for a coarse one that errs by a factor."""
    last = np.arange(runs.X.shape[1]) == runs.X.shape[1] - 1
    logs = [False, True] if one_signed(runs.y) and runs.X[:, -1].min() > 0 else [False]
    return [
        View(runs, InputScale.standardising(runs.X, last & log), OutputScale.standardising(runs.y, log)) for log in logs
    ]


def _search() -> Search:
    return Search(lambda view, process: process.leave_one_out_error(view.runs.weights))


def _corrections(runs: Runs) -> list[Member]:
    """y = ρ · coarse + δ(x): the coarse prediction is in the trend, and not in the kernel."""
    members, d = [], runs.X.shape[1]
    for view in _views(runs):
        linear, search = Basis.monomials(view.scale, 1), _search()
        blind = replace(view, scale=replace(view.scale, factor=np.append(view.scale.factor[:-1], 0)))
        for trend in [named_trend("last", view.scale), *[linear] * (len(runs) >= 2 * d + 2)]:
            search.attempt(
                blind, trend, *(replace(search.guess(blind, "matern52", s, 1e-4), pooling=0.3) for s in (1.5, 0.4))
            )
        search.descend(Choices(kernels=["gaussian"]))
        members += [Kriging().member(trial) for trial in search.ranked[:2]]
    return members


def _polynomials(runs: Runs, seed: int) -> list[Member]:
    chaos = PolynomialChaos()
    chaos.seed_ = seed
    return chaos.members(runs, np.random.default_rng(seed)) if len(runs) >= 8 else []


def _through_coarse(runs: Runs) -> list[Trial]:
    """Searches that start from the fine output being a function of the coarse one, with little else."""
    search, d = _search(), runs.X.shape[1]
    for view in _views(runs):
        for kernel in ("gaussian", "matern52", "gaussian_additive"):
            search.attempt(
                view,
                "constant",
                replace(search.guess(view, kernel), lengths=np.append(np.full(d - 1, 6.0 * np.sqrt(d)), 1.5)),
            )
    return search.ranked[:2]
