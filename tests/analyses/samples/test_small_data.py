import numpy as np
import pytest
from support import holds

import surrogate_uq as uq


def total(X):
    return X.sum(axis=1)


def data(n, seed=0):
    return np.random.default_rng(seed).standard_normal((n, 2))


@pytest.mark.parametrize(("n", "share", "advice"), [(10, 0.91, "Get more data"), (190, 0.40, "Make more runs")])
def test_the_sum_of_two_normals(n, share, advice):
    result = uq.data_or_runs(total, data(n), n_runs=150, rng=0)
    assert (result.data_share.estimate, result.runs_share.estimate) == pytest.approx((share, 1 - share), abs=0.035)
    assert result.advice.startswith(advice)


@pytest.mark.parametrize("density", ["joint", "independent"])
def test_intervals_cover_the_true_mean_and_probability(density):
    options = {"density": density, "n_resamples": 200, "n_runs": 60}
    means = [uq.data_or_runs(total, data(20, seed), **options, rng=seed) for seed in range(100)]
    assert 0.9 <= np.mean([holds(result, 0) for result in means]) <= 1
    assert (
        np.mean(
            [holds(uq.data_or_runs(total, data(20, seed), above=1, **options, rng=seed), 0.2398) for seed in range(100)]
        )
        >= 0.9
    )


def test_the_share_intervals_cover():
    exact = (1 / 50) / (1 / 50 + (49 / 50 + 50 ** (-1 / 3)) / 40)
    assert (
        np.mean(
            [
                holds(uq.data_or_runs(total, data(50), 40, n_resamples=400, rng=seed).data_share, exact)
                for seed in range(80)
            ]
        )
        >= 0.88
    )


def test_the_budget_split_is_near_the_optimum_and_its_variance_is_real():
    plan = uq.data_or_runs(total, data(30), 50, test_cost=16, run_cost=1, budget=2000, n_resamples=3000, rng=0).plan
    assert 16 * plan["more_tests"] + plan["more_runs"] == 2000
    assert (50 + plan["more_runs"]) / (30 + plan["more_tests"]) == pytest.approx(4 * 1.2**0.5, rel=0.15)
    assert plan["predicted_variance"] == pytest.approx(plan["simulated_variance"], rel=0.15)


def test_bad_data():
    with pytest.raises(uq.InputError, match="column 2 of the data is constant"):
        uq.data_or_runs(total, data(9) * [1, 0])
    with pytest.raises(uq.InputError, match="at least 5"):
        uq.data_or_runs(total, data(3))


def test_the_kernels_bias_is_inside_the_interval_and_positive_data_stay_positive():
    table = np.random.default_rng(1).standard_normal((200, 5))
    assert holds(uq.data_or_runs(lambda X: (X**2).sum(axis=1), table, 1000, n_resamples=100, rng=0), 5)
    assert holds(uq.data_or_runs(lambda X: np.sqrt(X[:, 0]), np.exp(data(30)), n_resamples=200, rng=0), np.exp(1 / 8))
