import numpy as np
import pytest
from scipy import stats
from support import BEAM, Counting, beam, holds, normals, warns

import surrogate_uq as uq


def test_taylor_on_the_beam_in_one_batch():
    counted = Counting(beam)
    result = uq.taylor(counted, BEAM)
    means, stds = np.array([(law.mean(), law.std()) for law in BEAM.laws.values()]).T
    slopes = result.mean * np.array([1, -1, 3, -1]) / means
    assert result.mean == pytest.approx(12.1367, abs=1e-4) and counted.batches == [25] and not result.warnings
    assert list(result.sensitivity.values()) == pytest.approx(slopes, rel=1e-6)
    assert result.importance["F"] == pytest.approx((slopes[0] * stds[0]) ** 2 / np.sum((slopes * stds) ** 2))


def test_taylor_with_a_solver_that_prints_four_digits():
    exact, rounded = uq.taylor(beam, BEAM), uq.taylor(lambda X: np.round(beam(X), 2), BEAM)
    assert rounded.sensitivity == pytest.approx(exact.sensitivity, rel=0.03) and rounded.std == pytest.approx(
        exact.std, rel=0.005
    )
    assert warns(uq.taylor(lambda X: np.round(beam(X)), BEAM), "too few digits")
    assert not uq.taylor(lambda X: 1000 + X.sum(axis=1), normals(4)).warnings  # round only at round points


def test_second_order_is_exact_for_quadratics():
    inputs = uq.Inputs({"a": stats.norm(2, 1), "b": stats.norm(3, 2)}, uq.copulas.gaussian(0.5))
    result = uq.taylor(lambda X: np.column_stack([X[:, 0] * X[:, 1], X.sum(axis=1)]), inputs, order=2)
    assert [output.mean for output in result.outputs] == pytest.approx([7, 5])
    assert result.covariance == pytest.approx(np.array([[42, 16], [16, 7]]))
    skewed = uq.taylor(lambda X: X[:, 0] ** 2, uq.Inputs({"x": stats.expon()}), order=2)
    assert (skewed.mean, skewed.std**2) == pytest.approx((2, 20))


def test_taylor_stays_in_the_support_and_on_whole_numbers():
    def model(X):
        assert np.all(X[:, 0] > 0) and np.all(np.isin(X[:, 1], [0, 1]))
        return X[:, 0] + 2 * X[:, 1]

    result = uq.taylor(model, uq.Inputs({"x": stats.lognorm(2), "k": uq.laws.integer(0, 1)}))
    assert result.mean == pytest.approx(np.exp(2) + 1) and result.sensitivity == pytest.approx({"x": 1, "k": 2})


def test_gum_budget_and_its_coverage():
    held = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        inputs = uq.Inputs(
            {"reading": uq.laws.measured_mean(rng.normal(10, 1, 5)), "offset": uq.laws.normal(rng.normal(0, 0.2), 0.2)}
        )
        result = uq.taylor(lambda X: X.sum(axis=1), inputs, check=0)
        held.append(abs(result.mean - 10) <= result.expanded_uncertainty)
    u = result.budget["reading"]["standard_uncertainty"]
    assert [row["type"] for row in result.budget.values()] == ["A", "B"]
    assert result.degrees_of_freedom == pytest.approx((u**2 + 0.04) ** 2 / (u**4 / 4)) and 0.91 <= np.mean(held) <= 0.98


@pytest.mark.parametrize(
    "model", [lambda X: np.exp(X[:, 0]), lambda X: X[:, 0] * X[:, 1], uq.Simulator("x1 + x2**3", normals(2))]
)
def test_taylor_warns_when_monte_carlo_disagrees(model):
    assert warns(uq.taylor(model, normals(2)), "Monte Carlo")


def test_wilks_sizes_ranks_and_refusal():
    assert [uq.wilks_size(order=order) for order in (1, 2, 3)] == [59, 93, 124] and uq.wilks_size(side="both") == 93
    assert [(r.bound, r.rank, r.order) for r in (uq.wilks(np.arange(1.0, n + 1)) for n in (59, 92, 93))] == [
        (59, 59, 1),
        (92, 92, 1),
        (92, 92, 2),
    ]
    with pytest.raises(uq.InputError, match="needs 59 independent runs; there are 58"):
        uq.wilks(np.arange(58))


def test_order_statistics_cover():
    samples = np.random.default_rng(0).random((600, 130))
    assert np.mean([uq.wilks(y).bound >= 0.95 for y in samples]) >= 0.94
    assert np.mean([np.ptp(uq.wilks(y, side="both").bound) >= 0.95 for y in samples]) >= 0.94
    assert 0.94 <= np.mean([holds(uq.quantile_interval(y, 0.8), 0.8) for y in samples]) <= 0.985
    assert uq.quantile_interval(samples[0], 0.99).interval[1] == np.inf


@pytest.mark.parametrize("method", ["pot", "gev"])
def test_extreme_quantiles_cover_and_name_the_tail(method):
    held = []
    for law, tail in ((stats.pareto(2), "heavy"), (stats.gumbel_r(), "exponential"), (stats.beta(1, 2), "bounded")):
        results = [uq.extreme_quantile(law.rvs(2000, random_state=seed), 0.9999, method=method) for seed in range(25)]
        held += [holds(result, law.ppf(0.9999)) for result in results]
        assert np.mean([result.tail.startswith(tail) for result in results]) >= 0.8
    assert np.mean(held) >= 0.88
    y = stats.expon().rvs(2000, random_state=0)
    assert uq.extreme_quantile(-y, 1e-4, method=method).estimate == pytest.approx(
        -uq.extreme_quantile(y, 0.9999, method=method).estimate, rel=0.02
    )


def test_bootstrap_against_closed_forms():
    x = np.random.default_rng(0).standard_normal(40)
    assert uq.bootstrap(x, rng=0).variance == pytest.approx(x.var() / 40, rel=0.06)
    assert uq.bootstrap(x, np.var, n_resamples=100_000, rng=0).bias == pytest.approx(-x.var() / 40, rel=0.1)
    samples = np.random.default_rng(1).exponential(size=(200, 60))
    assert np.mean([holds(uq.bootstrap(y, n_resamples=999, rng=0), 1) for y in samples]) >= 0.9
    assert warns(uq.bootstrap(x, np.max, rng=0), "fails for extremes")


def test_taylor_refuses_moments_that_do_not_exist():
    for law, order in ((uq.laws.student(df=3), 2), (uq.laws.student(df=1.5, truncate=(0, np.inf)), 1)):
        with pytest.raises(uq.InputError, match="no finite"):
            uq.taylor(lambda X: X[:, 0] ** 2, uq.Inputs({"x": law}), order=order)
