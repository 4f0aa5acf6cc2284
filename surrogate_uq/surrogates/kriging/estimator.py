"""The kriging estimators, which check their parameters and decide what the search may try.

A *form* of process is a choice of scales, kernel, trend and priors, and a *trial* is a form with its fitted process and
its score. A *view* is the runs with one choice of scales.
"""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import psutil

from ...core.errors import require, require_choice
from ...core.notes import Note
from ...core.numeric import Array, first_occurrences, require_count, square_root, varies
from ...core.threads import one_blas_thread
from ...inputs.joint import Inputs
from ..base import Surrogate, TransformParameter, seed_from
from ..chaos.estimator import PolynomialChaos, loggable
from ..common.fits import Constant, Fit, Member
from ..common.polynomials import Basis
from ..common.runs import Runs
from ..common.scales import InputScale, OutputScale, log_floors, one_signed
from .gradient_checks import sound_gradients
from .gradients import gradient_processes
from .kernels import KERNELS
from .noise import Noisy, learn_noise
from .process import GaussianProcess
from .refitting import MOST_OPTIMISED_RUNS, refitted
from .schedule import Schedule, best_of_each_kind
from .search import TREND_DEGREES, Trial, View, plain_process
from .suspects import suspect_rows

# Limits on memory and time. benchmarks/scaling.py would show a change.
_MATRICES = 5  # n × n arrays alive at the peak of a fit
_USABLE_MEMORY = 0.8  # the share of what is free
_MOST_RUNS = 15_000
_MOST_PLAIN_RUNS = 3000
_MOST_SEARCHED_RUNS = 300  # with more runs, the search looks at this many, and at most three forms are kept
_VERY_MANY_RUNS = 1000  # with more, two are kept
_MOST_SAMPLED_POINTS = 10_000

# These were chosen by trial. benchmarks/fidelity.py would show a change in the first two, and benchmarks/accuracy.py in
# the others.
_SELECTION_BIAS = 3.0  # the factor by which a search over many forms can lower its winner's leave-one-out error
_RUNS_TO_OUTDO = 40  # a process with gradients that beats the others with only this many runs replaces them
_RUNS_PER_CHAOS_TERM = 3
_MOST_CHAOS_TERMS = 80
_NEAR_BOUND = 0.15  # of the runs' range: a law's bound within this distance of them is close
_NEVER = 1e-12  # the probability of a value that a law will not draw


class Kriging(TransformParameter, Surrogate):
    """An anisotropic Gaussian process fitted by restricted maximum likelihood.

    Parameters
    ----------
    kernel : str
        "auto", "matern32", "matern52" or "gaussian"; a Matérn with "_product"; or any of the three with "_additive".
    transform : "auto", None or "log"
        "auto" tries logarithms of the positive inputs and of a one-signed output, and stretched input scales.
        "log" takes the logarithm of the output.
    trend : "auto", "constant", "linear", "quadratic" or "chaos"
        "auto" tries the first two.
    nugget : "auto" or float
        The noise's variance over the process's. 0 interpolates as closely as rounding allows.
    inputs : Inputs, optional
        Tells which inputs stay positive, and gives a chaos trend its laws.
    discount_suspects : bool
        Leave out the runs that the others contradict, and list them in ``suspect_runs_``. Only with ``nugget="auto"``.
    random_state : int

    Attributes
    ----------
    kernel_ : str
    length_scales_ : array (d,)
        In each input's units, or those of its logarithm where one was taken.
    noise_std_ : float
        In the output's units, or those of its logarithm.

    References
    ----------
    Birmele, *Incertitudes*, course notes, M2 CSMI, 2022, section 6.2.

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)[:, None]
    >>> model = uq.Kriging().fit(X, X[:, 0] ** 2)
    >>> model.predict([[0.5]]).round(2).tolist()
    [0.25]
    """

    extras = ("noise", "gradients")
    # Hyperparameters overfit a fold's runs more than they do all the runs, so only this power of the folds'
    # miscalibration carries over to the intervals. It was chosen by trial; benchmarks/accuracy.py would show a change.
    tempering = 0.7

    def __init__(
        self,
        kernel: str = "auto",
        *,
        transform: str | None = "auto",
        trend: str = "auto",
        nugget: float | str = "auto",
        inputs: Inputs | None = None,
        discount_suspects: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.kernel = kernel
        self.transform = transform
        self.trend = trend
        self.nugget = nugget
        self.inputs = inputs
        self.discount_suspects = discount_suspects
        self.random_state = random_state

    def _check(self, X: Array, y: Array) -> None:
        """Refuse bad parameters, and more runs than the memory can hold."""
        require_choice("kernel", self.kernel, ["auto", *KERNELS])
        require_choice("trend", self.trend, ["auto", *TREND_DEGREES, "chaos"])
        if self._transform is not None:
            require_choice("transform", self._transform, ["auto", "log"])
        if self._transform == "log":
            require(np.all(y > 0) or np.all(y < 0), "the output changes sign: it has no logarithm.")
        if self.nugget != "auto":
            valid = isinstance(self.nugget, Real) and float(self.nugget) >= 0
            require(valid, f"nugget must be 'auto' or a number that is not negative; got {self.nugget!r}.")
        needed_bytes = _MATRICES * 8 * len(X) ** 2
        free_bytes = psutil.virtual_memory().available
        require(
            needed_bytes < _USABLE_MEMORY * free_bytes and len(X) <= _MOST_RUNS,
            f"kriging {len(X)} runs needs {needed_bytes / 1e9:.0f} GB of memory ({free_bytes / 1e9:.0f} GB are free) "
            f"and is limited to {_MOST_RUNS} runs. Use NeuralNet, PolynomialChaos or AutoSurrogate.",
        )

    def suspects(self, runs: Runs) -> Array:
        """Return the rows of the runs that the others contradict, which are left out of the fit."""
        if self.discount_suspects and self.nugget == "auto":
            return suspect_rows(runs)
        return np.empty(0, int)

    def screened(self, runs: Runs) -> tuple[Runs, list[Note]]:
        """Return the runs without the derivatives that their values contradict, and any warning about those."""
        return sound_gradients(runs, self.columns_)

    def build(self, runs: Runs, rng: np.random.Generator) -> Fit:
        """Return the best process: one with gradients if they help, or with a model of the noise if there is one.

        A process is returned as a copy, made by ``replace``, which drops the matrices that the search has cached.
        """
        if runs.gradients is not None and np.isfinite(runs.gradients).any():
            with_gradients = gradient_processes(runs)[0].conditioned_on(runs)
            on_values = self.trials(runs, rng)[0]
            if with_gradients.leave_one_out_error() < _SELECTION_BIAS * on_values.score:
                return replace(with_gradients)
            return replace(on_values.process)

        noise = None
        if self.nugget == "auto":
            noise = learn_noise(runs)
        if noise is None or not noise.modelled:
            return replace(self.trials(runs, rng)[0].process)
        with_known_noise = replace(runs, noise=noise.std(runs.X))
        process = self.trials(with_known_noise, rng)[0].process
        return Noisy(replace(process), noise, typical=0.0)

    def members(self, runs: Runs, rng: np.random.Generator) -> list[Member]:
        """Return the processes offered for blending: the best two with gradients, and the best of each kind."""
        trials = self.trials(runs, rng, diverse=True)
        members = []
        if runs.gradients is not None and self.trend != "chaos":
            with_gradients = gradient_processes(runs)[:2]
            members = [Member(process.conditioned_on(runs), process.conditioned_on) for process in with_gradients]
            if with_gradients[0].conditioned_on(runs[:_RUNS_TO_OUTDO]).leave_one_out_error() < trials[0].score:
                return members
        return members + [self.member(trial) for trial in trials]

    def member(self, trial: Trial) -> Member:
        """Return the trial's process, with the function that fits the same form to a fold's runs."""

        def refit(runs: Runs) -> Fit:
            runs = _distinct(runs)
            if not varies(runs.y):
                return Constant(float(runs.y[0]))
            # The trend is set up again: a chaos trend's terms were chosen on all the runs, and a fold's runs may be
            # too few to determine a linear one.
            trend = trial.trend
            if self.trend == "chaos":
                trend = self._chaos_trend(runs)
            process = replace(trial.view, runs=runs).process(trial.process.hyper, trend)
            return refitted(replace(trial, process=process), runs, fit_nugget=self.nugget == "auto")

        return Member(replace(trial.process), refit)  # a copy without the search's cached matrices

    def trials(self, runs: Runs, rng: np.random.Generator, diverse: bool = False) -> list[Trial]:
        """Search the forms, and return a list of the best trial or, if ``diverse``, of the best of each kind."""
        runs = _distinct(runs)
        schedule = self._schedule(runs, diverse)
        if len(runs) <= _MOST_SEARCHED_RUNS:
            ranked = schedule.run(self._views(runs, np.arange(len(runs))))
            if diverse:
                return best_of_each_kind(ranked)
            return ranked[:1]

        # The forms are chosen on some of the runs, their hyperparameters are tuned on more, and all are conditioned on.
        # The order is random, but the design's runs come before the aimed ones, which an adaptive step has placed.
        order = np.argsort(rng.random(len(runs)) - runs.scored)
        ranked = schedule.run(self._views(runs, order[:_MOST_SEARCHED_RUNS]))
        if not diverse:
            kept = ranked[:1]
        elif len(runs) > _VERY_MANY_RUNS:
            kept = best_of_each_kind(ranked)[:2]
        else:
            kept = best_of_each_kind(ranked)[:3]
        trials = []
        for trial in kept:
            process = trial.process.conditioned_on(runs[order[:MOST_OPTIMISED_RUNS]])
            process = process.refitted(fit_nugget=self.nugget == "auto", tolerance=0.5)
            trials.append(replace(trial, process=process.conditioned_on(runs)))
        return trials

    def _schedule(self, runs: Runs, diverse: bool) -> Schedule:
        """Return the forms that the parameters allow."""
        trends: list[str | Basis]
        if self.trend == "auto":
            trends = ["constant", "linear"]
        elif self.trend == "chaos":
            trends = [self._chaos_trend(runs)]
        else:
            trends = [self.trend]
        nugget = None
        if self.nugget != "auto":
            nugget = float(self.nugget)
        bend = self._transform == "auto" and self.trend != "chaos"
        return Schedule(self._kernels(runs), trends, nugget, bend, diverse)

    def _kernels(self, runs: Runs) -> list[str]:
        """Return the names of the kernels to try, in order."""
        if self.kernel != "auto":
            return [self.kernel]
        # A near-additive kernel holds the product one as a special case.
        kernels = [name for name in KERNELS if "product" not in name]
        if _has_plateau(runs):
            # A Gaussian kernel would mimic the plateau's kink, and then explode.
            kernels = [name for name in kernels if "gaussian" not in name]
        if self.trend == "chaos":
            return kernels[:2]
        return kernels

    def _views(self, runs: Runs, rows: Array) -> list[View]:
        """Return these rows of the runs on each pair of scales that is to be tried. All the runs set the scales."""
        input_scales = [InputScale.standardising(runs.X)]
        output_scales = [OutputScale.standardising(runs.y, log=self._transform == "log")]
        if self._transform == "auto":
            logged = loggable(runs)
            if logged.any():
                input_scales.append(InputScale.standardising(runs.X, logged, _log_floors(runs)))
            if one_signed(runs.y) and self.trend != "chaos":
                output_scales.append(OutputScale.standardising(runs.y, log=True))
        return [View(runs[rows], scale, output) for scale in input_scales for output in output_scales]

    def _chaos_trend(self, runs: Runs) -> Basis:
        """Return a trend made of the constant and the strongest terms of a sparse polynomial chaos expansion."""
        transform = "log" if self._transform == "log" else None
        chaos = PolynomialChaos(transform=transform)
        chaos.alone = self.alone
        fit = chaos.build(runs, np.random.default_rng(self.seed_))
        count = min(len(runs) // _RUNS_PER_CHAOS_TERM, _MOST_CHAOS_TERMS)
        strongest = 1 + np.argsort(-np.abs(fit.coefficients[1:]))[:count]
        terms = fit.basis.terms[[0, *np.sort(strongest)]]
        return replace(fit.basis, terms=terms, box=_polynomial_box(runs))

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Return joint draws from the posterior, shape (n, n_samples); with several outputs (n, outputs, n_samples)."""
        require_count("n_samples", n_samples)
        points = self.encoded(X)
        rng = np.random.default_rng(seed_from(random_state))
        require(
            len(points) <= _MOST_SAMPLED_POINTS,
            f"joint samples are limited to {_MOST_SAMPLED_POINTS} points; got {len(points)}.",
        )
        if self.several:
            return np.stack([model.sample_y(X, n_samples, rng) for model in self.estimators_], axis=1)

        trained = self.trained_
        fit = trained.fit
        normals = rng.standard_normal((len(points), n_samples))
        if not isinstance(fit, GaussianProcess):
            mean, std = trained.mean_std(points)
            root = square_root(trained.correlation(points))
            return mean[:, None] + std[:, None] * root @ normals

        # The draws are normal on the process's own scale. Below the floor of an input's logarithm, they are made at
        # the floor and moved as the mean moves.
        floored = fit.floored(points)
        with one_blas_thread():
            mean, covariance = fit.latent_mean_covariance(floored)
            errors = square_root(covariance) @ normals
        below_floors = trained.mean(points) - trained.mean(floored)
        return fit.output.inverse(mean[:, None] + errors) + below_floors[:, None]

    @property
    def _process(self) -> GaussianProcess:
        """The fitted process, without any model of its noise."""
        fit = self.trained_.fit
        if isinstance(fit, Noisy):
            fit = fit.fit
        if not isinstance(fit, GaussianProcess):
            raise AttributeError("only a process fitted to varying values, without gradients, has this")
        return fit

    @property
    def kernel_(self) -> str:
        return self._process.hyper.kernel

    @property
    def length_scales_(self) -> Array:
        with np.errstate(divide="ignore"):  # that of an input which never varies is infinite
            return self._process.hyper.lengths / self._process.scale.factor

    @property
    def noise_std_(self) -> float:
        fit = self.trained_.fit
        process = self._process
        of_nugget = process.noise * process.output.size
        if not isinstance(fit, Noisy):
            return of_nugget
        y = process.output.inverse(process.t)
        latent_stds = fit.noise.std(process.X) * process.output.slope(y)
        of_noise_model = np.sqrt(np.mean(latent_stds**2)) * process.output.size
        return float(np.hypot(of_nugget, of_noise_model))


class PlainKriging(Surrogate):
    """One Matérn 5/2 fit with no search, for a curve's minor modes."""

    def __init__(self, inputs: Inputs | None = None, random_state: Any = 0) -> None:
        self.inputs = inputs
        self.random_state = random_state

    def build(self, runs: Runs, rng: np.random.Generator) -> Fit:
        """Return a process whose hyperparameters are fitted on the first few hundred runs."""
        runs = _distinct(runs)[:_MOST_PLAIN_RUNS]
        some = runs[np.arange(min(len(runs), _MOST_SEARCHED_RUNS))]
        return plain_process(some).conditioned_on(runs)


def _log_floors(runs: Runs) -> Array:
    """Return the value below which each input's logarithm gives way to a straight line, shape (d,).

    For an input with a log-normal law, that is below anything which the law will draw.
    """
    floors = log_floors(runs.X)
    for k, law in enumerate(runs.laws or []):
        if law.scipy_name == "lognorm" and law.support()[0] >= 0:
            floors[k] = min(floors[k], law.ppf(_NEVER))
    return floors


def _polynomial_box(runs: Runs) -> Array:
    """Return the lowest and the highest corner, shape (2, d), of the box in which a polynomial trend is left free.

    Polynomials explode in a long tail. So the box ends at the runs, or at a law's bound if that is close to them.
    """
    lowest = runs.X.min(axis=0)
    highest = runs.X.max(axis=0)
    box = np.array([lowest, highest])
    laws = runs.laws
    if not laws:
        return box
    support = np.array([law.support() for law in laws]).T
    distances = np.array([lowest - support[0], support[1] - highest])
    close = (distances > 0) & (distances < _NEAR_BOUND * (highest - lowest))
    return np.where(close, support, box)


def _has_plateau(runs: Runs) -> bool:
    """Return whether the output has a floor or a cap: runs that differ in every input tie at one of its ends."""
    varying = runs.real & varies(runs.X)
    for end in (runs.y.min(), runs.y.max()):
        tied = runs.X[runs.y == end][:, varying]
        if np.all(tied != tied[0], axis=1).any():
            return True
    return False


def _distinct(runs: Runs) -> Runs:
    """Return the runs without copies, which say nothing new, yet would predict each other in leave-one-out."""
    runs = runs.averaged()
    T = InputScale.standardising(runs.X)(runs.X)
    t = OutputScale.standardising(runs.y)(runs.y)
    rounded = np.round(np.column_stack([T, t]), 7) + 0.0  # the sum turns −0.0 into 0.0
    rows = first_occurrences(rounded)
    if len(rows) == len(runs):
        return runs
    return runs[rows]
