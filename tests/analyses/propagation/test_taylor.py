"""Taylor's expansion and the GUM's budget."""

import numpy as np
import pytest
from scipy import stats
from support import BEAM, Counting, beam, normals, warns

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
    assert warns(uq.taylor(lambda X: np.round(beam(X)), BEAM), "few_digits")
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
    assert warns(uq.taylor(model, normals(2)), "too_nonlinear")
