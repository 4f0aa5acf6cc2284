"""Choosing among the families, or blending them, by cross-validation.

A fit has four steps: choose the output's bounds and scale (``responses``), learn its noise, validate the families'
candidates on the same folds (``race``), and blend the best of them (``blending``).
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from ...core.errors import InputError, require, require_choice
from ...core.notes import Note
from ...core.numeric import Array, varies
from ...core.progress import tracked
from ...inputs.joint import Inputs
from ..base import Surrogate
from ..common.fits import Fit, Member
from ..common.response import Responding, Response
from ..common.runs import Runs
from ..common.tails import TailPoints
from ..common.trained import NOTABLE_SHARE, Trained
from ..glm import kind_of_output
from ..kriging.censored import censored_members
from ..kriging.gradient_checks import sound_gradients
from ..kriging.noise import Noise, Noisy, known_noise, learn_noise
from ..kriging.partition import partition
from ..kriging.regimes import Regimes
from ..kriging.suspects import suspect_rows
from ..linear import Linear
from .blending import Blended, blended, contenders
from .comparison import Comparison, Outcome, Validated, reason, summarise
from .families import FAMILIES
from .race import Race
from .responses import UNBOUNDED, Bounds, chosen_response, is_censored
from .winner import Selection, in_output_units

# Kriging's folds take their kernel, and may take their first hyperparameters, from the fit on all the runs, so their
# residuals are optimistic. Its intervals are widened by this factor. It is a heuristic; the coverage in
# benchmarks/accuracy.py would show a change.
_KRIGING_WIDENING = 1.1
# These take a third of a fit's time, and seldom add to it.
_ONLY_FOR_COMPARISON = ("ridge", "lasso", "chaos_kriging", "trees")
_CENSORED = "censored_kriging"  # the family name of the candidates for an output that rests on a bound
_TAIL_POINTS = 2048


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
        The output's floor and cap. One that is left out is found from runs that tie there. No prediction passes a
        bound. Runs on one are fitted as censored if the output is continuous, kriging is a candidate, and there is no
        known noise, gradient or coarse run.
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
        self.inputs = inputs
        self.candidates = candidates
        self.discount_suspects = discount_suspects
        self.bounds = bounds
        self.random_state = random_state

    def for_a_mode(self) -> "AutoSurrogate":
        """Mark this as the surrogate of one principal mode of a curve, and return it.

        It then tries fewer families, since no one reads a mode's comparison of them.
        """
        self._for_a_mode = True
        return self

    # Checking and screening the runs.

    def _check(self, X: Array, y: Array) -> None:
        checked_bounds(self.bounds)
        if self.candidates is None:
            return
        require(not isinstance(self.candidates, str) and len(self.candidates), "candidates must be a list of names.")
        for name in self.candidates:
            require_choice("surrogate", name, FAMILIES)
            FAMILIES[name].require_installed()

    def suspects(self, runs: Runs) -> Array:
        """Return the rows that the other runs contradict. Any other run beyond the stated bounds is an error."""
        rows = np.empty(0, int)
        if self.discount_suspects:
            rows = suspect_rows(runs)
        beyond = np.setdiff1d(np.flatnonzero(~self.is_possible(runs.y)), rows)
        if len(beyond):
            low, high = checked_bounds(self.bounds)
            raise InputError(
                f"{len(beyond)} run(s) lie outside the bounds [{low:g}, {high:g}], such as {runs.y[beyond[0]]:.6g}. "
                "Correct the bounds, or the output."
            )
        return rows

    def is_possible(self, y: Array) -> Array:
        """Return whether each value lies within the stated bounds, but for rounding."""
        low, high = checked_bounds(self.bounds)
        rounding = 1e-9 * np.abs(y).max(initial=0)
        return (low - rounding <= y) & (y <= high + rounding)

    def screened(self, runs: Runs) -> tuple[Runs, list[Note]]:
        return sound_gradients(runs, self.columns_)

    # Choosing.

    def fitted(self, runs: Runs) -> Selection:
        """Choose the output's bounds and scale, and return the best blend of the families on that scale."""
        stated = checked_bounds(self.bounds)
        response = None
        if varies(runs.X).any():
            response = chosen_response(runs, stated, self._may_rescale(runs))
        if response is None:
            return self._selection(runs, UNBOUNDED)
        selection = self._selection(_latent_runs(runs, response), response.latent_bounds)
        return in_output_units(selection, response, runs.y)

    def _may_rescale(self, runs: Runs) -> bool:
        """Return whether the output may be learnt on another scale, or as censored at a bound.

        Noise, gradients and coarse runs are in the output's own units. The scale is chosen by kriging, so a user who
        leaves kriging out keeps those units too.
        """
        if runs.cheaper or runs.gradients is not None or runs.noise is not None or known_noise(runs):
            return False
        return self._may_try("kriging") and kind_of_output(runs.y) == "real"

    def _may_try(self, family: str) -> bool:
        return not self.candidates or family in self.candidates

    def _selection(self, runs: Runs, bounds: Bounds) -> Selection:
        """Race the families on these runs, whose ``y`` and ``bounds`` are on the chosen scale, and blend the best."""
        noise = self._noise_of(runs, bounds)
        race, refusals = self._race(runs, noise, bounds)
        if not race.finishers:
            reasons = [f"{name}: {why}" for name, why in refusals.items()]
            raise InputError(" ".join(["no surrogate could be fitted.", *reasons]))
        members, comparison = _compare_families(race, refusals)
        winner, weights, validation = self._best_blend(race, runs)

        if runs.noise is not None:
            validation = replace(validation, std=np.hypot(validation.std, runs.noise[validation.rows]))
        leader = self._member(_leading_family(weights))
        # The folds give a factor on the intervals. It carries over to the full fit raised to the power ``tempering``.
        validation = replace(validation, tempering=leader.tempering)
        if noise and not noise.certain:  # what a better fit explains was no noise
            noise = replace(noise, share=float(np.fmin(noise.share, 1 - validation.q2)))
        return Selection(winner, weights, members, comparison, validation, noise)

    def _noise_of(self, runs: Runs, bounds: Bounds) -> Noise | None:
        """Return the output's noise, or None if it has none, or if what looks like noise may be something else."""
        if runs.cheaper or runs.gradients is not None or is_censored(runs, bounds):
            # What looks like noise to plain kriging may be detail that coarse runs or gradients resolve, or a kink at a
            # bound. So only a noise that is certain counts.
            noise = known_noise(runs)
        else:
            noise = learn_noise(runs)
        if noise and not noise.certain and self._may_try("regimes") and partition(runs):
            return None  # it was the misfit at a jump
        return noise

    def _best_blend(self, race: Race, runs: Runs) -> Blended:
        """Blend the best entrants of the race. In ``runs``, unlike the race's, ``noise`` is only what was stated."""
        tails = None
        if runs.inputs and len(race.finishers) > 1:
            tails = TailPoints.of(runs.inputs, _TAIL_POINTS)
        entrants = contenders(race)
        if runs.noise is not None and np.mean(runs.noise**2) > NOTABLE_SHARE * np.var(runs.y):
            # The families that cannot be given the noise would take it for an error of their own.
            noise_aware = [entrant for entrant in entrants if "noise" in self._member(entrant.family).extras]
            entrants = noise_aware or entrants
        return blended(race, entrants, tails)

    # The race.

    def enter_first(self, race: Race) -> None:
        """Enter any candidates that are not in ``FAMILIES``. A subclass may have some."""

    def _race(self, runs: Runs, noise: Noise | None, bounds: Bounds) -> tuple[Race, dict[str, str]]:
        """Validate every family's candidates. Return the race, and the reason for each family that could not enter."""
        if noise and not noise.modelled:  # it says no more than a family's own nugget would
            noise = None
        if noise:
            runs = replace(runs, noise=noise.std(runs.X))
        race = Race(runs, self.seed_, bounds)
        self.enter_first(race)
        names = self._families_for(runs.y)
        if is_censored(runs, bounds) and self._may_rescale(runs):
            started = time.perf_counter()
            # Unless ``to_the_end``, a candidate's validation stops once it is far behind the best.
            for member in censored_members(runs, bounds):
                race.enter(_CENSORED, member, time.perf_counter() - started, to_the_end=False)
            # The others would take the bound for the latent value. An output that jumps off it has two regimes.
            names = [name for name in names if name == "regimes"]

        refusals = {}
        for name in tracked("families", names):
            try:
                self._enter_family(race, name, noise)
            except (ValueError, ArithmeticError, MemoryError) as error:
                refusals[name] = reason(error)
        return race, refusals

    def _families_for(self, y: Array) -> list[str]:
        """Return the families to try on the outputs ``y``, in order.

        Kriging is the likeliest winner, and goes first so that weak candidates can be given up early. The families that
        are tried only while the error is still large go last.
        """
        if self.candidates:
            names = list(self.candidates)
        else:
            names = [name for name, family in FAMILIES.items() if family.by_default(y)]
            if self._for_a_mode:
                names = [name for name in names if name not in _ONLY_FOR_COMPARISON]
        return sorted(names, key=lambda name: (FAMILIES[name].useful_above, name != "kriging"))

    def _enter_family(self, race: Race, name: str, noise: Noise | None) -> None:
        """Fit one family and enter its candidates. One that the user did not ask for is skipped if it cannot help."""
        runs = race.runs
        family = FAMILIES[name]
        model = self._member(name)
        asked_for = bool(self.candidates)
        started = time.perf_counter()
        if not asked_for and family.useful_above and race.least_error < family.useful_above:
            return
        model.check(runs)
        # A costly family must first hold its own in accuracy on a subset of the runs. ``model.fitted`` makes that fit.
        if not asked_for and family.costly and race.is_outrun(model.fitted):
            return

        if varies(runs.y):
            members = model.members(runs, np.random.default_rng(self.seed_))
        else:
            members = [Member(model.fitted(runs), model.fitted)]
        if asked_for:
            require(members, "the runs do not show what it looks for.")
        seconds = time.perf_counter() - started
        # A linear fit is cheap, and is the comparison's baseline. One run on the wrong side of a jump can spoil a fold.
        to_the_end = isinstance(model, Linear | Regimes)
        for member in members:
            if noise:
                member = _with_noise(member, noise, model, runs)
            race.enter(name, member, seconds, to_the_end=to_the_end)

    def _member(self, name: str) -> Surrogate:
        """Return an unfitted surrogate of the named family. Candidates that are not in the registry are krigings."""
        member = FAMILIES.get(name, FAMILIES["kriging"]).make()
        member.seed_ = self.seed_
        # Among the default candidates, a family may skip what others do better. One that the user chose may not.
        member.alone = bool(self.candidates)
        return member

    # The fitted surrogate.

    def trained_with(self, runs: Runs, fit: Fit) -> Trained:
        """Join a selection to its runs and to the validation that it already has.

        A learning curve then refits only the leading family, or kriging in place of regimes.
        """
        assert isinstance(fit, Selection)
        family = _leading_family(fit.weights)
        leader = self._member("kriging" if family == "regimes" else family)
        trained = Trained(runs, fit, leader.fitted, self.seed_, validated=fit.validation, noise=fit.noise)
        # ``std_factor`` rescales the standard deviation that a user sees. ``margin`` widens the prediction intervals.
        trained.std_factor = fit.validation.std_factor
        is_kriging = family == "kriging" or family not in FAMILIES
        if is_kriging and not isinstance(fit.winner, Noisy):
            trained.margin = _KRIGING_WIDENING
        if isinstance(fit.winner, Responding) and fit.latent is not None:
            response = fit.winner.response
            trained.std_factor = fit.latent.std_factor
            latent = replace(trained, runs=_latent_runs(runs, response), fit=fit.winner.fit, validated=fit.latent)
            trained.latent = (response, latent)
        return trained

    def _selected(self, part: Callable[[Selection], Any]) -> Any:
        """Return what ``part`` reads from the selection, or a list of that with several outputs."""
        values = [part(trained.fit) for trained in self.parts if isinstance(trained.fit, Selection)]
        if self.several:
            return values
        return values[0]

    @property
    def noise_share_(self) -> Any:
        return self._selected(lambda selection: selection.noise.share if selection.noise else 0.0)

    @property
    def chosen_(self) -> Any:
        return self._selected(lambda selection: _leading_family(selection.weights))

    @property
    def weights_(self) -> Any:
        return self._selected(lambda selection: selection.weights)

    @property
    def comparison_(self) -> Any:
        return self._selected(lambda selection: selection.comparison)


def checked_bounds(bounds: Any) -> Bounds:
    """Return the floor and the cap that a user stated as floats. One that is None becomes infinite."""
    if bounds is None:
        return UNBOUNDED
    is_pair = isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2
    require(
        is_pair and all(_is_number_or_none(bound) for bound in bounds),
        f"bounds must be a pair of a floor and a cap, such as (0, None) or [0, inf]; got {bounds!r}.",
    )
    floor, cap = bounds
    low = -np.inf if floor is None else float(floor)
    high = np.inf if cap is None else float(cap)
    require(low < high, f"the floor in bounds must be under the cap; got {bounds!r}.")
    return low, high


def _is_number_or_none(value: Any) -> bool:
    return value is None or (isinstance(value, Real) and not isinstance(value, bool))


def _leading_family(weights: dict[str, float]) -> str:
    """Return the first family in a blend's weights, which are listed from the largest."""
    return next(iter(weights))


def _latent_runs(runs: Runs, response: Response) -> Runs:
    """Return the runs with their outputs on the scale that is learnt. Rounding may have put some just past a bound."""
    return replace(runs, y=response.latent(np.clip(runs.y, response.low, response.high)))


def _compare_families(race: Race, refusals: dict[str, str]) -> tuple[dict[str, Fit], Comparison]:
    """Return each family's blend of its own entrants, and a comparison of those that also lists the refusals."""
    finishers = race.finishers
    fits = {}
    outcomes: dict[str, Outcome] = dict(refusals)
    for family in dict.fromkeys(entrant.family for entrant in race.entrants):
        entrants = [entrant for entrant in race.entrants if entrant.family == family]
        finished = [entrant for entrant in entrants if entrant in finishers]
        # Entrants that were given up have seen different folds, so they cannot be blended.
        blend = blended(race, finished or entrants[:1], tails=None)
        fits[family] = blend.fit
        outcomes[family] = Validated(blend.validation, entrants[0].seconds)
    return fits, summarise(outcomes, race.runs.y)


def _with_noise(member: Member, noise: Noise, model: Surrogate, runs: Runs) -> Member:
    """Return the candidate with a standard deviation that follows the noise from point to point.

    A family that is given each run's noise leaves it out of its own standard deviation. The others include its RMS.
    """
    included = 0.0
    if "noise" not in model.extras:
        included = float(np.sqrt(np.mean(noise.std(runs.X) ** 2)))

    def refit(training: Runs) -> Fit:
        return Noisy(member.refit(training), noise, included)

    return Member(Noisy(member.fit, noise, included), refit)
