"""Floors, decades and rough outputs: the answers are never worse than those of the plain runs."""

import numpy as np
import pytest
from scipy import stats
from support import TWO_INPUTS, holds, normals, uniforms, warns, write

import surrogate_uq as uq
from surrogate_uq.analyses.propagation.agreement import agreeing
from surrogate_uq.analyses.propagation.plain import _inner_order_statistic


def fitted(function, inputs, runs, seed=0, **options):
    X = uq.maximin_lhs(inputs, runs, rng=seed)
    return uq.AutoSurrogate(inputs, **options).fit(X, function(X))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_floor_or_a_cap_is_found_from_ties_and_never_passed(sign, tmp_path):
    inputs = normals(2)
    first = fitted(lambda X: sign * np.maximum(X.sum(axis=1) / 2**0.5 - 0.5, 0), inputs, 30)
    uq.save(first, tmp_path / "model.zip")
    for model in (first, uq.load(tmp_path / "model.zip")):
        found, X = uq.propagate(model, inputs, rng=0), 2 * inputs.sample(500, 1)
        assert holds(found.at_bounds[0], stats.norm.cdf(0.5)) and np.ptp(found.at_bounds[0].interval) < 0.06
        assert holds(found.mean, sign * (stats.norm.pdf(0.5) - 0.5 * stats.norm.sf(0.5)))
        ends = [end for figure in [found.mean, *found.quantiles.values()] for end in figure.interval]
        with pytest.warns(uq.SurrogateWarning):
            predictions = np.ravel([model.predict(X), *model.predict_interval(X)])
        assert np.min(sign * np.r_[ends, predictions, found.histogram["edges"]]) == 0


def test_stated_bounds_hold_where_no_run_reaches_them():
    inputs = normals(1)
    model = fitted(lambda X: X[:, 0], inputs, 12, bounds=(None, 2.8), candidates=["kriging"])
    assert uq.propagate(model, inputs, quantiles=[0.999], rng=0).quantiles[0.999].interval[1] == 2.8
    with pytest.raises(uq.InputError, match="outside the bounds"):
        fitted(lambda X: X[:, 0], inputs, 12, bounds=(0, None))
    with pytest.raises(uq.InputError, match="floor in bounds"):
        fitted(lambda X: X[:, 0], inputs, 12, bounds=(1, 0))


@pytest.mark.long
def test_low_quantiles_over_decades_are_as_right_in_ratio_as_high_ones():
    inputs = normals(3)

    def delay(X):
        return np.exp(1.5 * X[:, 0] + np.tanh(2 * X[:, 1]) + 0.3 * np.abs(X[:, 2]))

    truth = np.quantile(delay(inputs.sample(10**6, 1)), [0.01, 0.99])
    found = uq.propagate(fitted(delay, inputs, 40), inputs, quantiles=[0.01, 0.99], rng=0).quantiles.values()
    for figure, value in zip(found, truth):
        low, high = figure.interval
        assert figure.estimate == pytest.approx(value, rel=0.15) and 0 < low < value < high < 3 * low
    rough = uq.propagate(fitted(delay, inputs, 15), inputs, quantiles=[0.99], rng=0).quantiles[0.99]
    assert rough.interval[1] - rough.estimate > rough.estimate - rough.interval[0] and rough.interval[0] > 0


@pytest.mark.long
def test_what_a_surrogate_cannot_explain_stays_in_the_distribution():
    inputs, ratios = uniforms(3), []

    def rough(X):  # the last term holds 43 % of the variance
        return X[:, 0] + 0.35 * np.sin(900 * X[:, 1] + 700 * X[:, 2])

    for seed in range(4):
        model = fitted(rough, inputs, 50, seed, candidates=["linear", "kriging"])
        found = uq.propagate(model, inputs, rng=0)
        ratios.append(found.std.estimate / np.sqrt(1 / 12 + 0.35**2 / 2))
        assert np.ptp(found.mean.interval) <= 1.001 * np.ptp(found.plain["mean"].interval)
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)
    assert holds(uq.sobol(model, inputs, rng=0).unexplained, 0.424)


def test_quantiles_agree_with_a_checked_probability():
    inputs = normals(1)
    too_low = uq.propagate(lambda X: 0.5 * X[:, 0], inputs, quantiles=[0.5, 0.99], rng=0)
    failure = uq.failure_probability(lambda X: X[:, 0], inputs, above=2, method="monte_carlo", budget=10**5, rng=0)
    found = agreeing(too_low, [failure])
    assert found.quantiles[0.5] == too_low.quantiles[0.5] and found.quantiles[0.99].interval[0] == 2
    assert holds(found.quantiles[0.99], stats.norm.ppf(0.99)) and warns(found, "quantile_contradicted")


def test_a_study_with_a_floor_says_it_briefly_and_beside_the_plain_runs(tmp_path):
    text = f'{TWO_INPUTS}[outputs]\nspill = {{ formula = "max(a - 1.1, 0) * (1 + b)", bounds = [0, inf] }}\n'
    result = uq.run_study(write(tmp_path, text + "[design]\nruns = 30"))
    found, page = result["outputs"]["spill"]["propagation"], (result.folder / "report.html").read_text()
    assert found["at_bounds"]["0.0"]["estimate"] == pytest.approx(stats.norm.cdf(0.5), abs=0.02)
    assert "The surrogate of spill is kriging" in repr(result) and "rests at 0" in repr(result)
    assert "from the runs alone" in page and "random runs, in place of 30" in page and "with a floor at 0" in page


@pytest.mark.parametrize(("n", "tail"), [(20, 0.05), (50, 0.01), (60, 0.05), (200, 0.01)])
def test_the_inner_bound_on_a_quantile_holds_alike_in_both_tails(n, tail):
    """The kth of n uniform values follows the law Beta(k, n + 1 − k)."""
    ranks = np.arange(1, n + 1)
    k = _inner_order_statistic(ranks, tail)
    assert stats.beta.sf(tail, k, n + 1 - k) >= 0.975 > stats.beta.sf(tail, k - 1, n + 2 - k)
    assert _inner_order_statistic(ranks, 1 - tail) == n + 1 - k
