"""Each feature, and each pair of features, crossed with each analysis. Intervals hold and are narrow, warned or not."""

from itertools import combinations

import numpy as np
import pytest
from features import ANALYSES, BUYING, FEATURES, Case, distribution, sobol
from scipy import stats
from support import holds, normals, uniforms

import surrogate_uq as uq

PAIRS = list(combinations(FEATURES, 2))
# Each feature is in one quick pair. The others are long.
QUICK = [("noise", "category"), ("jump", "coarse"), ("wild", "curve"), ("gradients", "dependent")]


# An unsettled run 50 deviations off would dominate these if it were true, so their intervals are rightly wide.
SPANNING_A_SPIKE = ("mean", "std", "index", "effect", "group", "calibrated")


def assert_honest_and_narrow(case, figures):
    """The widths are in output deviations, in shares, or in five times the probability."""
    assert not [figure for figure in figures if figure.miss > 2]
    assert np.mean([figure.miss <= 1 for figure in figures]) >= 0.8
    widths = [one.width for one in figures if not (case.has("wild") and one.name.startswith(SPANNING_A_SPIKE))]
    assert max(widths) < 0.7
    assert np.median(widths) < (0.45 if case.has("noise") else 0.15 if case.has("jump") or case.has("wild") else 0.02)


@pytest.mark.parametrize(
    "features", [pair if pair in QUICK else pytest.param(pair, marks=pytest.mark.long) for pair in PAIRS], ids="-".join
)
def test_a_pair_in_every_analysis_and_after_saving(features, tmp_path):
    case = Case(features)
    figures = [figure for analysis in ANALYSES for figure in analysis(case)]
    assert_honest_and_narrow(case, figures)
    uq.save(case.surrogate, tmp_path / "model.zip")
    loaded, X = uq.load(tmp_path / "model.zip"), case.inputs.sample(20, 0)
    assert np.allclose(loaded.predict_interval(X), case.surrogate.predict_interval(X))
    again = distribution(case, uq.propagate(loaded, case.inputs, quantiles=[0.9], rng=case.seed))
    assert [figure.interval for figure in again] == [pytest.approx(figure.interval) for figure in figures[:3]]


@pytest.mark.long
@pytest.mark.parametrize("features", PAIRS, ids="-".join)
def test_a_pair_in_an_adaptive_design_and_an_optimisation(features):
    case = Case(features)
    figures = [figure for analysis in BUYING for figure in analysis(case)]
    assert max(figure.miss for figure in figures) <= 1.5
    assert max(figure.width for figure in figures) < (0.7 if case.has("noise") or case.has("jump") else 0.1)


@pytest.mark.long
def test_intervals_on_indices_hold_with_a_noisy_simulator():
    misses = np.array([sobol(Case(("noise",), seed))[0].miss for seed in range(1, 27)])
    assert np.mean(misses <= 1) >= 0.85
    assert misses.max() < 2


def replicated(seed=0):
    """The output is x + noise, with deviations 0.3 and 0.41."""
    inputs = uq.Inputs({"x": uq.laws.normal(0, 0.3)})
    X = np.repeat(uq.maximin_lhs(inputs, 25, rng=seed), 4, axis=0)
    return inputs, X, X[:, 0] + np.random.default_rng(seed).normal(0, 0.41, len(X))


@pytest.mark.parametrize("family", [uq.Kriging, uq.PolynomialChaos, uq.Linear, uq.AutoSurrogate])
def test_every_family_includes_the_noise_that_replicates_show(family):
    inputs, X, y = replicated()
    model, deviation = family().fit(X, y), np.hypot(0.3, 0.41)
    assert holds(uq.propagate(model, inputs, rng=0).std, deviation)
    for method in ("monte_carlo", "defensive"):
        found = uq.failure_probability(model, inputs, above=0.84, method=method, rng=0)
        assert holds(found, stats.norm.sf(0.84 / deviation)) and found.interval[0] > 0.005


def test_a_failure_analysis_uses_the_surrogate_that_it_is_given():
    inputs = uniforms(1)

    def wave(X):
        return np.sin(14 * X[:, 0]) * X[:, 0]

    X, coarse = uq.maximin_lhs(inputs, 6, rng=0), uq.maximin_lhs(inputs, 60, rng=1)
    model = uq.MultiFidelity(inputs).fit(X, wave(X), cheaper=[(coarse, 0.5 * wave(coarse) + 1)])
    truth = np.mean(wave(np.linspace(0, 1, 100_001)[:, None]) > 0.7)
    assert uq.failure_probability(model, inputs, above=0.7, rng=0).estimate == pytest.approx(truth, rel=0.03)


@pytest.mark.long
def test_a_spike_in_a_suspect_curve_still_counts_towards_failure():
    inputs, t = normals(2), np.linspace(0, 1, 15)
    X = uq.maximin_lhs(inputs, 40, rng=0)
    Y = X[:, [0]] * t + X[:, [1]] * (1 - t)
    Y[7] += 50
    field = uq.FieldSurrogate(uq.Kriging(), along=t).fit(X, Y)
    found = uq.failure_probability(field, inputs, above=20, rng=0)
    assert list(field.suspect_runs_) == [7] and found.estimate > 1e-3


@pytest.mark.long
def test_a_stochastic_simulators_failure_is_unbiased_and_beats_monte_carlo():
    inputs, threshold, budget = normals(2), 2.48 * 1.5, 200
    truth, found = stats.norm.sf(2.48), []  # the noise's deviation is 0.5, and the output's 1.5
    for seed in range(16):
        noise = np.random.default_rng([seed, 1])

        def simulator(X, noise=noise):
            return X.sum(axis=1) + noise.normal(0, 0.5, len(X))

        found.append(uq.failure_probability(simulator, inputs, above=threshold, budget=budget, rng=seed))
    estimates = np.array([one.estimate for one in found])
    assert abs(estimates.mean() - truth) < 3 * stats.sem(estimates) and sum(holds(f, truth) for f in found) >= 14
    assert np.sqrt(np.mean((estimates - truth) ** 2)) < 0.5 * np.sqrt(truth / budget)
