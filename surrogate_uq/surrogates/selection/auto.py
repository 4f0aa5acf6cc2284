"""Choosing among the families, or blending them, by cross-validation."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from ...core.codec import stored_as
from ...core.errors import InputError, require, require_choice
from ...core.notes import Note
from ...core.numeric import Array, varies
from ...core.progress import tracked
from ...inputs.joint import Inputs
from ..base import Surrogate
from ..common.fits import Blend, Fit, Member, Plausible, error_correlation, plausible
from ..common.response import Responding, Response
from ..common.runs import Runs
from ..common.tails import TailPoints
from ..common.trained import NOTABLE_SHARE, Trained
from ..common.validation import Validation
from ..glm import kind_of_output
from ..kriging.censored import censored_members
from ..kriging.gradient_checks import sound_gradients
from ..kriging.noise import Noise, Noisy, known_noise, learn_noise
from ..kriging.partition import partition
from ..kriging.regimes import Regimes
from ..kriging.suspects import suspect_rows
from ..linear import Linear
from .blending import blend_weights
from .comparison import Comparison, reason, summarise
from .families import FAMILIES
from .race import Entrant, Race
from .responses import UNBOUNDED, Bounds, chosen_response, is_censored

_OUTCLASSED = 3.0  # times the best candidate's error
_CLEARER = 3.0  # regimes that divide the median error by this stand alone: any blend would blur their boundary
_WARM_START = 1.1  # kriging's folds take their form, and may take their start, from all the runs: that flatters them
# These take a third of a fit's time, and seldom add to it.
_FOR_COMPARISON = ("ridge", "lasso", "chaos_kriging", "trees")
_CENSORED = "censored_kriging"
_TAIL_POINTS = 2048


@stored_as("selection")
@dataclass(frozen=True)
class Selection:
    """The winner or blend, with the evidence for it."""

    winner: Fit
    weights: dict[str, float]
    members: dict[str, Fit]
    comparison: Comparison
    validation: Validation
    noise: Noise | None = None
    latent: Validation | None = None  # if the winner is a Responding: of its latent value, where that shows

    def mean(self, X: Array) -> Array:
        return self.winner.mean(X)

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        return self.winner.mean_std(X)

    def correlation(self, X: Array) -> Array:
        return error_correlation(self.winner, X)

    @property
    def inner(self) -> Sequence[Fit]:
        return [self.winner]

    def plausible(self, count: int, rng: np.random.Generator) -> Plausible:
        return plausible(self.winner, count, rng)

    def describe(self) -> str:
        return self.winner.describe()


class AutoSurrogate(Surrogate):
    """A blend of the families that predict best on the same folds.

    With several outputs, each of the attributes is a list.

    Parameters
    ----------
    inputs : Inputs, optional
        With the laws, chaos is orthonormal to them and fits that explode in their tails are avoided.
    candidates : list of str, optional
        From "linear", "ridge", "lasso", "elasticnet", "kriging", "chaos", "log_chaos", "chaos_kriging", "regimes",
        "trees", "neural", "logistic" and "poisson". By default those that suit the output and the number of runs.
    discount_suspects : bool
        Leave out the runs that the others contradict, and list them in ``suspect_runs_``.
    bounds : (float or None, float or None), optional
        The output's floor and cap. One that is left out is found from runs that tie there. Runs on a bound are fitted
        as censored, and no prediction passes it.
    random_state : int

    Attributes
    ----------
    chosen_ : str
        The family with the largest weight.
    weights_ : dict
    comparison_ : the result of ``compare``
    noise_share_ : float
        Of the output's variance. Without replicates it includes detail that the runs are too few to resolve.

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)[:, None]
    >>> model = uq.AutoSurrogate().fit(X, X[:, 0] ** 2)
    >>> model.predict([[0.5]]).round(2).tolist()
    [0.25]
    """

    extras: ClassVar[tuple[str, ...]] = ("noise", "gradients")
    _for_a_mode = False

    def __init__(
        self,
        inputs: Inputs | None = None,
        *,
        candidates: Sequence[str] | None = None,
        discount_suspects: bool = True,
        bounds: tuple[float | None, float | None] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.inputs, self.candidates, self.random_state = inputs, candidates, random_state
        self.discount_suspects, self.bounds = discount_suspects, bounds

    def _check(self, X: Array, y: Array) -> None:
        checked_bounds(self.bounds)
        if self.candidates is not None:
            require(
                not isinstance(self.candidates, str) and len(self.candidates), "candidates must be a list of names."
            )
            for name in self.candidates:
                require_choice("surrogate", name, FAMILIES)
                FAMILIES[name].require_installed()

    def suspects(self, runs: Runs) -> Array:
        """A value beyond a stated bound is a suspect too, or else an error."""
        rows = suspect_rows(runs) if self.discount_suspects else np.empty(0, int)
        beyond = np.setdiff1d(np.flatnonzero(~self.is_possible(runs.y)), rows)
        if len(beyond):
            low, high = checked_bounds(self.bounds)
            raise InputError(
                f"{len(beyond)} run(s) lie outside the bounds [{low:g}, {high:g}], such as {runs.y[beyond[0]]:.6g}. "
                "Correct the bounds, or the output."
            )
        return rows

    def is_possible(self, y: Array) -> Array:
        low, high = checked_bounds(self.bounds)
        rounding = 1e-9 * np.abs(y).max(initial=0)
        return (low - rounding <= y) & (y <= high + rounding)

    def screened(self, runs: Runs) -> tuple[Runs, list[Note]]:
        return sound_gradients(runs, self.columns_)

    def for_a_mode(self) -> "AutoSurrogate":
        """No one reads a mode's comparison of the families, so it tries fewer."""
        self._for_a_mode = True
        return self

    def _member(self, name: str) -> Surrogate:
        member = FAMILIES.get(name, FAMILIES["kriging"]).make()
        member.seed_ = self.seed_
        member.alone = bool(self.candidates)
        return member

    def enter_first(self, race: Race) -> None:
        """For a subclass with candidates of its own."""

    def _race(self, runs: Runs, noise: Noise | None, bounds: Bounds) -> tuple[Race, dict[str, str]]:
        """Also why some families could not be fitted. The likeliest winners go first, to set the pace."""
        modelled = noise if noise and noise.modelled else None
        runs = replace(runs, noise=modelled.std(runs.X)) if modelled else runs
        race, refusals = Race(runs, self.seed_, bounds), {}
        self.enter_first(race)
        names = self.candidates or [name for name, family in FAMILIES.items() if family.by_default(runs.y)]
        if self._for_a_mode and not self.candidates:
            names = [name for name in names if name not in _FOR_COMPARISON]
        if self._is_censored(runs, bounds):
            started = time.perf_counter()
            for member in censored_members(runs, bounds):
                race.enter(_CENSORED, member, time.perf_counter() - started, to_the_end=False)
            # The others would take the bound for the latent value. An output that jumps off it has two regimes.
            names = [name for name in names if name == "regimes"]
        for name in tracked(
            "families", sorted(names, key=lambda name: (FAMILIES[name].useful_above, name != "kriging"))
        ):
            family, model, started = FAMILIES[name], self._member(name), time.perf_counter()
            if not self.candidates and family.useful_above and race.least_error < family.useful_above:
                continue
            try:
                model.check(runs)
                if not self.candidates and family.costly and race.is_outrun(model.fitted):
                    continue
                members = (
                    model.members(runs, np.random.default_rng(self.seed_))
                    if varies(runs.y)
                    else [Member(model.fitted(runs), model.fitted)]
                )
                require(members or not self.candidates, "the runs do not show what it looks for.")
                seconds = time.perf_counter() - started
                for member in members:
                    member = _with_noise(member, modelled, model, runs) if modelled else member
                    race.enter(name, member, seconds, to_the_end=isinstance(model, Linear | Regimes))
            except (ValueError, ArithmeticError, MemoryError) as error:
                refusals[name] = reason(error)
        return race, refusals

    def _may_rescale(self, runs: Runs) -> bool:
        """Noises, gradients and coarse runs are in the output's own units, and a user's own candidates stay theirs."""
        extras = runs.cheaper or runs.gradients is not None or runs.noise is not None or known_noise(runs)
        return not extras and "kriging" in (self.candidates or FAMILIES) and kind_of_output(runs.y) == "real"

    def _is_censored(self, runs: Runs, bounds: Bounds) -> bool:
        return is_censored(runs, bounds) and self._may_rescale(runs)

    def fitted(self, runs: Runs) -> Selection:
        stated = checked_bounds(self.bounds)
        response = chosen_response(runs, stated, self._may_rescale(runs)) if varies(runs.X).any() else None
        if response is None:
            return self._selection(runs, UNBOUNDED)
        latent = replace(runs, y=response.latent(np.clip(runs.y, response.low, response.high)))
        return _seen_through(self._selection(latent, response.latent_bounds), response, runs.y)

    def _selection(self, runs: Runs, bounds: Bounds) -> Selection:
        # What looks like noise to a plain process may be a kink at a bound, or detail that coarse runs or gradients
        # resolve.
        informed = bool(runs.cheaper) or runs.gradients is not None or is_censored(runs, bounds)
        noise = known_noise(runs) if informed else learn_noise(runs)
        if noise and not noise.certain and "regimes" in (self.candidates or FAMILIES) and partition(runs):
            noise = None  # it was the misfit at a jump
        race, refusals = self._race(runs, noise, bounds)
        require(
            race.finishers, " ".join(["no surrogate could be fitted.", *(f"{k}: {why}" for k, why in refusals.items())])
        )
        tails = TailPoints.of(runs.inputs, _TAIL_POINTS) if runs.inputs and len(race.finishers) > 1 else None
        blends = {}
        for name in dict.fromkeys(entrant.family for entrant in race.entrants):
            own = [entrant for entrant in race.entrants if entrant.family == name]
            blends[name] = (*_blended(race, [e for e in own if e in race.finishers] or own[:1], None), own[0].seconds)
        comparison = summarise(
            refusals | {name: (checked, seconds) for name, (_, _, checked, seconds) in blends.items()}, runs.y
        )
        contenders = _contenders(race)
        if runs.noise is not None and np.mean(runs.noise**2) > NOTABLE_SHARE * np.var(runs.y):
            # The families that cannot be told of the noise would take it for an error of their own.
            contenders = [one for one in contenders if "noise" in self._member(one.family).extras] or contenders
        winner, weights, checked = _blended(race, contenders, tails)
        if runs.noise is not None:
            checked = replace(checked, std=np.hypot(checked.std, runs.noise[checked.rows]))
        checked = replace(checked, tempering=self._member(next(iter(weights))).tempering)
        if noise and not noise.certain:  # what a better fit explains was no noise
            noise = replace(noise, share=float(np.fmin(noise.share, 1 - checked.q2)))
        return Selection(
            winner, weights, {name: blend[0] for name, blend in blends.items()}, comparison, checked, noise
        )

    def trained_with(self, runs: Runs, fit: Fit) -> Trained:
        """Learning curves refit the leading family alone."""
        assert isinstance(fit, Selection)
        name, checked = next(iter(fit.weights)), fit.validation
        leader = self._member("kriging" if name == "regimes" else name)
        warm = name not in FAMILIES.keys() - {"kriging"} and not isinstance(fit.winner, Noisy)
        trained = Trained(runs, fit, leader.fitted, self.seed_, validated=checked, noise=fit.noise)
        trained.std_factor, trained.margin = checked.std_factor, _WARM_START if warm else 1.0
        if isinstance(fit.winner, Responding) and fit.latent is not None:
            response = fit.winner.response
            latent = replace(runs, y=response.latent(np.clip(runs.y, response.low, response.high)))
            trained.std_factor = fit.latent.std_factor
            trained.latent = response, replace(trained, runs=latent, fit=fit.winner.fit, validated=fit.latent)
        return trained

    def _selected(self, part: Callable[[Selection], Any]) -> Any:
        values = [part(trained.fit) for trained in self.parts if isinstance(trained.fit, Selection)]
        return values if self.several else values[0]

    @property
    def noise_share_(self) -> Any:
        return self._selected(lambda selection: selection.noise.share if selection.noise else 0.0)

    @property
    def chosen_(self) -> Any:
        return self._selected(lambda selection: next(iter(selection.weights)))

    @property
    def weights_(self) -> Any:
        return self._selected(lambda selection: selection.weights)

    @property
    def comparison_(self) -> Any:
        return self._selected(lambda selection: selection.comparison)


def checked_bounds(bounds: Any) -> Bounds:
    if bounds is None:
        return UNBOUNDED
    pair = isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2
    numbers = pair and all(b is None or (isinstance(b, Real) and not isinstance(b, bool)) for b in bounds)
    require(numbers, f"bounds must be a pair of a floor and a cap, such as (0, None) or [0, inf]; got {bounds!r}.")
    low, high = (float(open_end if bound is None else bound) for bound, open_end in zip(bounds, UNBOUNDED))
    require(low < high, f"the floor in bounds must be under the cap; got {bounds!r}.")
    return low, high


def _seen_through(latent: Selection, response: Response, y: Array) -> Selection:
    """A selection among fits of the latent value, with its evidence in the output's units."""

    def converted(checked: Validation) -> Validation:
        predicted, std = response.output_and_std(checked.predicted, checked.std)
        return replace(checked, observed=y[checked.rows], predicted=predicted, std=std)

    compared = latent.comparison
    entries = {
        name: (converted(checked), compared.scores[name].get("fit_seconds", 0.0))
        for name, checked in compared.validations.items()
    }
    refusals = {name: row["error"] for name, row in compared.scores.items() if "error" in row}
    # A run that is on a bound, and was predicted there, says nothing about the size of the latent value's error.
    checked = latent.validation
    telling = (checked.residuals != 0) | ~np.isin(checked.observed, response.latent_bounds)
    return replace(
        latent,
        winner=Responding(latent.winner, response),
        members={name: Responding(fit, response) for name, fit in latent.members.items()},
        comparison=summarise(refusals | entries, y),
        validation=converted(checked),
        latent=checked[telling],
    )


def _with_noise(member: Member, noise: Noise, model: Surrogate, runs: Runs) -> Member:
    """A family that was told each run's noise leaves it out of its deviation; the others hold its average."""
    typical = 0.0 if "noise" in model.extras else float(np.sqrt(np.mean(noise.std(runs.X) ** 2)))
    return Member(Noisy(member.fit, noise, typical), lambda part: Noisy(member.refit(part), noise, typical))


def _contenders(race: Race) -> list[Entrant]:
    checks = {entrant: race.validation(entrant) for entrant in race.finishers}
    # Between fits that are exact only rounding would choose, so one is taken: chaos, for its exact indices.
    exact = sorted(
        (e for e, check in checks.items() if check.q2 == 1), key=lambda e: e.family not in ("chaos", "log_chaos")
    )
    if exact or not (race.folds >= 0).any():
        return exact[:1] or sorted(checks, key=lambda e: [*FAMILIES, e.family].index(e.family))[:1]
    typical = {entrant: np.quantile(np.abs(check.residuals), 0.7) for entrant, check in checks.items()}
    others = [entrant for entrant in checks if entrant.family != "regimes"]
    for entrant in checks.keys() - others if others else ():
        clearer = _CLEARER * typical[entrant] < min(typical[other] for other in others)
        if clearer and checks[entrant].rmse < _OUTCLASSED * min(checks[other].rmse for other in others):
            return [entrant]
    return list(checks)


def _blended(race: Race, entrants: list[Entrant], tails: TailPoints | None) -> tuple[Fit, dict[str, float], Validation]:
    """The blend, its weights by family from the largest, and its validation."""
    checks = [race.validation(entrant) for entrant in entrants]
    penalties = np.array([entrant.gain * entrant.penalty for entrant in entrants])
    if tails and len(entrants) > 1:
        errors = np.array([check.rmse for check in checks])
        for k in np.argsort(errors * penalties):
            if errors[k] * penalties[k] <= _OUTCLASSED**2 * np.min(errors * penalties):  # the others have lost already
                penalties[k] *= tails.penalty(entrants[k].member.fit, checks[k].of_design.std, entrants[k].gain)
    residuals = np.column_stack([check.weighted_residuals for check in checks])
    weights, factors = blend_weights(residuals * penalties), np.array([check.std_factor for check in checks])
    used = [k for k in np.argsort(-weights) if weights[k] > 0]
    fits = [entrants[k].member.fit for k in used]
    factors = factors / (factors[used[0]] or 1)  # the leader keeps its own deviation
    by_family, words = dict[str, float](), dict[str, list[str]]()
    for k, fit in zip(used, fits):
        by_family[entrants[k].family] = by_family.get(entrants[k].family, 0.0) + float(weights[k])
        words.setdefault(entrants[k].family, []).append(fit.describe())
    by_family = dict(sorted(by_family.items(), key=lambda item: -item[1]))
    said = {name: first + f", averaged with {len(more)} more" * bool(more) for name, (first, *more) in words.items()}
    listed = "; and ".join(f"{said[name]} ({100 * share:.0f} %)" for name, share in by_family.items())
    blend = Blend(
        fits, weights[used], factors[used], f"a blend of {listed}" if len(said) > 1 else "".join(said.values())
    )
    shares = by_family if len(said) > 1 else dict.fromkeys(said, 1.0)
    checked = replace(_cross_fitted(checks, penalties, factors, len(used) > 1), rare_errors=checks[used[0]].rare_errors)
    return blend if len(used) > 1 else fits[0], shares, checked


def _cross_fitted(checks: list[Validation], penalties: Array, factors: Array, blended: bool) -> Validation:
    """Each fold is predicted with the weights that the other folds choose, so choosing does not flatter the score."""
    first, residuals = checks[0], np.column_stack([check.residuals for check in checks])
    folds = first.folds if len(np.unique(first.folds)) > 1 else np.arange(len(first.rows)) % 2
    stds = np.column_stack([check.std for check in checks]) * factors
    # A candidate that explodes on one fold has lost already, and must not win that fold on its record in the others.
    errors = np.array([check.rmse for check in checks]) * penalties
    left = errors <= _OUTCLASSED * errors.min()
    residuals, stds, penalties = residuals[:, left], stds[:, left], penalties[left]
    predicted, std = np.zeros((2, len(folds)))
    for fold in np.unique(folds):
        held = folds == fold
        weights = blend_weights(residuals[~held] * np.sqrt(first.weights[~held, None]) * penalties)
        residual = residuals[held] @ weights
        predicted[held] = first.observed[held] - residual
        std[held] = np.hypot(stds[held] @ weights, blended * np.abs(residuals[held] - residual[:, None]) @ weights)
    return replace(first, predicted=predicted, std=std)
