"""Small simulators that have any set of features, with their true answers by plain Monte Carlo in NumPy."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import comb

import numpy as np
from scipy import special
from scipy.stats import qmc

import surrogate_uq as uq

FEATURES = ("noise", "jump", "wild", "category", "curve", "coarse", "gradients", "dependent")
T = np.linspace(0, 1, 12)
LEVELS = ["p", "q", "r"]
NOISE = 0.25


@dataclass(frozen=True)
class Case:
    """Seed 0 gives one fixed simulator; any other draws its coefficients."""

    features: tuple
    seed: int = 0

    def has(self, feature):
        return feature in self.features

    @cached_property
    def w(self):
        return np.ones(6) if self.seed == 0 else np.random.default_rng(self.seed).uniform(0.5, 1.5, 6)

    @property
    def rho(self):
        return 0.6 * self.has("dependent")

    @cached_property
    def inputs(self):
        laws = {"a": uq.laws.uniform(-1, 1), "b": uq.laws.normal(0, 0.5)}
        laws |= {"c": uq.laws.categorical(LEVELS)} if self.has("category") else {}
        return uq.Inputs(laws, uq.copulas.gaussian(correlation=self.rho, inputs=["a", "b"]) if self.rho else None)

    def mean(self, X):
        """Without the noise. Shape (n,), or (n, positions)."""
        w, a, b = self.w, X[:, 0], X[:, 1]
        y = w[0] * a + 0.7 * w[1] * np.sin(2 * w[2] * b) + 0.5 * w[3] * a * b
        if self.has("jump"):
            y = y + 2 * w[4] * (a + 0.5 * b > 0.4 * w[5])
        if self.has("category"):
            y = y + np.array([0, 0.8, -0.4])[X[:, 2].astype(int)] * (1 + 0.3 * a)
        return np.outer(y, 0.5 + T * (2 - T) / 2) + np.outer(b, 0.3 * (1 - T)) if self.has("curve") else y

    def run(self, X, rng):
        y = self.mean(X)
        return y + NOISE * rng.standard_normal(len(X)).reshape(-1, *[1] * (y.ndim - 1)) if self.has("noise") else y

    def simulator(self, seed):
        rng = np.random.default_rng([seed, 1])
        return lambda X: self.run(X, rng)

    def coarse(self, X):
        return (0.8 * self.mean(X).T + 0.2 * X[:, 1] + 0.3).T

    @cached_property
    def runs(self):
        rng = np.random.default_rng([self.seed, 2])
        X = uq.maximin_lhs(self.inputs, 30 + 15 * self.has("category") + 15 * self.has("jump"), rng=self.seed)
        X = np.vstack([X, X]) if self.has("noise") else X
        y = self.run(X, rng)
        if self.has("wild"):
            y[np.argsort(np.abs(X[:, :2] + [0.3, 0]).sum(axis=1))[0]] = -40
        return X, y

    @cached_property
    def surrogate(self):
        (X, y), extras = self.runs, {}
        model = (uq.MultiFidelity if self.has("coarse") else uq.AutoSurrogate)(self.inputs, random_state=self.seed)
        if self.has("coarse"):
            points = uq.maximin_lhs(self.inputs, 80, rng=self.seed + 1)
            extras["cheaper"] = [(points, self.coarse(points))]
        if self.has("gradients") and not self.has("curve"):  # a curve takes none
            steps = 1e-7 * np.eye(X.shape[1])[:2]
            slopes = [(self.mean(X + step) - self.mean(X - step)) / 2e-7 for step in steps]
            extras["gradients"] = np.column_stack([*slopes, *[np.nan * y] * self.has("category")])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", uq.SurrogateWarning)
            return (uq.FieldSurrogate(model, along=T) if self.has("curve") else model).fit(X, y, **extras)

    def _points(self, Z):
        """From correlated normal scores."""
        columns = [2 * special.ndtr(Z[:, 0]) - 1, Z[:, 1] / 2, np.floor(3 * special.ndtr(Z[:, 2]))]
        return np.column_stack(columns[: len(self.inputs)])

    @cached_property
    def _correlation(self):
        return np.array([[1, self.rho, 0], [self.rho, 1, 0], [0, 0, 1]])

    @cached_property
    def _scores(self):
        cube = qmc.Sobol(6, rng=0).random_base2(16)
        return [special.ndtri(half) @ np.linalg.cholesky(self._correlation).T for half in np.hsplit(cube, 2)]

    @cached_property
    def sample(self):
        return self.run(self._points(self._scores[0]), np.random.default_rng(3))

    @cached_property
    def threshold(self):
        """Passed by 5 % of the runs."""
        return float(np.quantile(self.sample.reshape(len(self.sample), -1).max(axis=1), 0.95))

    def _explained(self, kept):
        """Var E[Y | the kept inputs] / Var Y, from two outputs that share those inputs."""
        first, other = self._scores
        kept = list(kept)
        regression = np.linalg.solve(self._correlation[np.ix_(kept, kept)], self._correlation[kept])
        second = other + (first - other)[:, kept] @ regression
        A, B = (self.mean(self._points(Z)).reshape(len(Z), -1) for Z in (first, second))
        weights = np.r_[0.5, np.ones(len(T) - 2), 0.5] if self.has("curve") else np.ones(1)
        return 1 - weights @ np.mean((A - B) ** 2, axis=0) / 2 / (weights @ A.var(axis=0))

    @cached_property
    def explained(self):
        d = len(self.inputs)
        return {(): 0} | {s: self._explained(s) for size in range(1, d + 1) for s in combinations(range(d), size)}

    def shapley(self, k):
        d, shares = len(self.inputs), self.explained
        gains = ((shares[tuple(sorted({*s, k}))] - shares[s]) / comb(d - 1, len(s)) for s in shares if k not in s)
        return sum(gains) / d


@dataclass(frozen=True)
class Figure:
    name: str
    estimate: float
    interval: tuple
    truth: float
    slack: float  # the truth's own error
    unit: float  # in which its width is judged

    @property
    def miss(self):
        """The error, over the half-width on its side."""
        error = self.truth - self.estimate
        reach = abs(self.interval[int(error > 0)] - self.estimate)
        return abs(error) / (reach + self.slack)

    @property
    def width(self):
        return np.ptp(self.interval) / self.unit


def _figure(name, found, truth, slack, unit=1.0):
    """A curve is judged at its last position."""
    estimate, low, high, truth = (float(np.ravel(x)[-1]) for x in (found.estimate, *found.interval, truth))
    return Figure(name, estimate, (low, high), truth, slack, float(np.ravel(unit)[-1]))


def distribution(case, found):
    Y = case.sample
    truths = {"mean": Y.mean(axis=0), "std": Y.std(axis=0), "q90": np.quantile(Y, 0.9, axis=0)}
    figures = found.mean, found.std, found.quantiles[0.9]
    slack = 0.006 if case.has("noise") or case.has("jump") else 0.002
    return [_figure(name, figure, truths[name], slack, truths["std"]) for name, figure in zip(truths, figures)]


def propagation(case):
    return distribution(case, uq.propagate(case.surrogate, case.inputs, quantiles=[0.9], rng=case.seed))


def sobol(case):
    if case.has("dependent"):
        found = uq.sobol(case.surrogate, case.inputs, groups={"ab": ["a", "b"]}, rng=case.seed)
        return [_figure("group", found.groups["ab"]["first_order"], case.explained[0, 1], 0.002)]
    found = uq.sobol(case.surrogate, case.inputs, second_order=False, rng=case.seed)
    shares = enumerate(found.first_order.items())
    return [_figure(f"index {name}", share, case.explained[k,], 0.002) for k, (name, share) in shares]


def shapley(case):
    found = uq.shapley(case.surrogate, case.inputs, n=2**11, rng=case.seed)
    effects = enumerate(found.effects.items())
    return [_figure(f"effect {name}", effect, case.shapley(k), 0.002) for k, (name, effect) in effects]


def failure_from_surrogate(case):
    found = uq.failure_probability(case.surrogate, case.inputs, above=case.threshold, rng=case.seed)
    return [_figure("probability", found, 0.05, 0.001, 0.25)]


def failure(case):
    options = {"cheaper": (case.coarse, 0.1)} if case.has("coarse") else {}
    runs = case.runs if case.has("curve") else case.surrogate
    found = uq.failure_probability(
        case.simulator(case.seed), case.inputs, above=case.threshold, runs=runs, budget=60, rng=case.seed, **options
    )
    return [_figure("checked probability", found, 0.05, 0.001, 0.25)]


def calibration(case):
    """a is learnt from 8 experiments with known conditions, and then predicts. The truths are by quadrature."""
    rng, inputs = np.random.default_rng([case.seed, 4]), uq.Inputs(case.inputs.laws)
    X = inputs.sample(8, rng)
    X[:, 0] = 0.3
    observed = case.run(X, rng).reshape(8, -1)[:, -1] + 0.1 * rng.standard_normal(8)
    grid = np.linspace(-1, 1, 2001)
    predicted = np.array([case.mean(np.column_stack([np.full(8, a), X[:, 1:]])).reshape(8, -1)[:, -1] for a in grid])
    masses = special.softmax(-np.sum((predicted - observed) ** 2, axis=1) / 2 / (0.01 + NOISE**2 * case.has("noise")))
    simulator, (points, y) = case.simulator(case.seed), case.runs
    found = uq.calibrate(
        lambda X: simulator(X).reshape(len(X), -1)[:, -1],
        inputs,
        observed=observed,
        noise=0.1,
        parameters=["a"],
        conditions=inputs.to_frame(X).drop(columns="a"),
        runs=(points, y.reshape(len(y), -1)[:, -1]),
        budget=6,
        batch=3,
        rng=case.seed,
    )
    predicted = uq.propagate(case.surrogate, found.inputs, quantiles=[0.9], rng=case.seed)
    Y = case.run(found.inputs.sample(2**17, rng), rng)
    return [
        _figure("parameter", found.parameters["a"], masses @ grid, 0.002),
        _figure("calibrated mean", predicted.mean, Y.mean(axis=0), 0.006, case.sample.std(axis=0)),
        _figure("calibrated std", predicted.std, Y.std(axis=0), 0.006, case.sample.std(axis=0)),
    ]


def adaptive(case):
    options = {"cheaper": (case.coarse, 0.1)} if case.has("coarse") else {}
    options |= {"along": T} if case.has("curve") else {}
    found = uq.adaptive_design(
        case.simulator(case.seed),
        case.inputs,
        runs=case.runs,
        budget=12,
        quantiles=[0.9],
        indices=False,
        rng=case.seed,
        **options,
    )
    return [replace(one, name=f"adaptive {one.name}") for one in distribution(case, found.propagation)]


def optimum(case):
    """The least capacity that the output passes in at most 5 % of the runs."""
    copula = case.inputs.dependence.copulas
    inputs = uq.Inputs(case.inputs.laws | {"capacity": uq.choose(-2, 8)}, copula)
    simulator = case.simulator(case.seed)

    def excess(X):
        return simulator(X[:, :-1]).reshape(len(X), -1).max(axis=1) - X[:, -1]

    best = uq.optimize(
        excess, inputs, minimize=lambda design: design["capacity"], above=0, probability=0.05, budget=80, rng=case.seed
    )
    truth = np.mean(case.sample.reshape(len(case.sample), -1).max(axis=1) > best.design["capacity"])
    return [_figure("probability at the optimum", best.failures[0], truth, 0.001, 0.25)]


ANALYSES = (propagation, sobol, shapley, failure_from_surrogate, failure, calibration)
BUYING = (adaptive, optimum)
