"""Selection, and the data that users find hard."""

import numpy as np
import pytest
from scipy import stats
from support import BEAM, beam, estimates, holds, normals, uniforms, warns

import surrogate_uq as uq

pytestmark = pytest.mark.filterwarnings("ignore::surrogate_uq.SurrogateWarning", "error::RuntimeWarning")
U, FRESH = uq.maximin_lhs(uniforms(2), 30, rng=0), uniforms(2, 0.05, 0.95).sample(200, rng=1)


def smooth(P):
    return np.sin(3 * P[:, 0]) + P[:, 0] * P[:, 1]


@pytest.mark.parametrize("family", [uq.Kriging, uq.PolynomialChaos, uq.AutoSurrogate])
@pytest.mark.parametrize(
    ("rows", "to_x", "to_y"),
    [
        (np.vstack([U, U[:10], U[:10] + 1e-11]), lambda P: P, lambda y: y),
        (U, lambda P: (1 + P) * [1e10, 1e-7], lambda y: 1e6 + 1e-3 * y),
        (U, lambda P: np.column_stack([P, np.full(len(P), 0.1)]), lambda y: 1e-15 * y),
    ],
    ids=["repeated rows", "wild scales", "constant input"],
)
def test_hard_data(family, rows, to_x, to_y):
    model = family().fit(to_x(rows), to_y(smooth(rows)))
    truth = to_y(smooth(FRESH))
    assert np.abs(model.predict(to_x(FRESH)) - truth).max() < 0.01 * np.ptp(truth)


def test_repeats_that_disagree_are_noise():
    P = np.repeat(U, 3, axis=0)
    model = uq.AutoSurrogate().fit(P, smooth(P) + 0.1 * np.random.default_rng(0).standard_normal(90))
    low, high = model.predict_interval(FRESH)
    assert model.score(FRESH, smooth(FRESH)) > 0.95 and 0.15 < np.median(high - low) / 2 < 0.3


def test_a_constant_output_has_undefined_indices():
    model = uq.AutoSurrogate(uniforms(2)).fit(U, np.full(30, 0.1))
    indices, spread = uq.sobol(model, uniforms(2), rng=0), uq.propagate(model, uniforms(2), rng=0)
    assert (spread.mean.estimate, spread.std.estimate) == (0.1, 0) and warns(spread, "constant_output")
    assert indices.to_dict()["first_order"]["x1"]["estimate"] is None and warns(indices, "shares_undefined")


def test_outputs_of_very_different_scale():
    scales = np.array([1e9, 1e-9])
    model = uq.Kriging().fit(U, smooth(U)[:, None] * scales)
    assert model.predict(FRESH) / scales == pytest.approx(np.tile(smooth(FRESH)[:, None], 2), abs=0.01)
    assert model.predict_interval(FRESH)[0].shape == (200, 2)


def test_more_terms_than_runs():
    with pytest.raises(uq.InputError, match="more terms than the 30 runs"):
        uq.PolynomialChaos(degree=9, sparse=False).fit(U, smooth(U))
    assert "too many for the runs" in uq.Linear(degree=9).fit(U, smooth(U)).description_


def test_a_narrow_normal_far_from_zero_at_high_degree():
    inputs = uq.Inputs({"x": uq.laws.normal(1e6, 1e-2)})
    X = uq.maximin_lhs(inputs, 60, space="box", rng=0)
    model = uq.PolynomialChaos(inputs, degree=14, sparse=False).fit(X, np.cos(100 * (X[:, 0] - 1e6)))
    assert model.coef_[0] == pytest.approx(np.exp(-0.5), rel=1e-5)


def test_twelve_inputs_keep_their_names():
    inputs, slopes = normals(12), np.arange(1.0, 13)
    X = inputs.sample(60, rng=0)
    indices = uq.sobol(
        uq.PolynomialChaos(inputs).fit(X, X @ slopes), uq.Inputs(dict(reversed(inputs.laws.items()))), rng=0
    )
    assert [indices.first_order[name].estimate for name in inputs.names] == pytest.approx(slopes**2 / (slopes @ slopes))


def test_integer_inputs():
    inputs = uq.Inputs({"k": uq.laws.integer(0, 2), "x": uq.laws.uniform(0, 1)})
    X = uq.maximin_lhs(inputs, 30, rng=0)
    model = uq.AutoSurrogate(inputs).fit(X, np.exp(X[:, 0]) + X[:, 1])
    between = np.exp([0, 1, 2]).var()
    assert estimates(uq.sobol(model, inputs, rng=0).first_order) == pytest.approx(
        np.array([between, 1 / 12]) / (between + 1 / 12), abs=3e-3
    )


def test_a_discontinuity_widens_the_intervals():
    model = uq.AutoSurrogate(uniforms(2)).fit(U, np.where(U.sum(axis=1) > 1, 2.5, 0.5))
    spread = uq.propagate(model, uniforms(2), n=2**14, rng=0)
    assert holds(spread.mean, 1.5) and holds(spread.std, 1) and warns(spread, "poor_surrogate")


@pytest.mark.long
def test_selection_does_not_flatter_pure_noise():
    scores = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        scores.append(
            uq.AutoSurrogate(candidates=["lasso", "chaos", "kriging"])
            .fit(rng.random((24, 4)), rng.standard_normal(24))
            .q2_
        )
    assert np.mean(scores) < 0


def test_a_poor_surrogate_is_flagged_everywhere_and_far_points_warn():
    model = uq.Linear().fit(U, np.sin(9 * U[:, 0]))
    for analysis in (uq.propagate, uq.sobol, uq.shapley, uq.main_effects):
        assert warns(analysis(model, uniforms(2), n=256, rng=0), "poor_surrogate")
    assert warns(uq.taylor(model, uniforms(2)), "poor_surrogate")
    with pytest.warns(uq.SurrogateWarning, match="1 of 2 points lie far outside"):
        model.predict([[0.5, 0.5], [0.5, 2]])
    assert warns(uq.propagate(uq.Kriging().fit(U, smooth(U)), uniforms(2, 0, 3), n=256, rng=0), "extrapolation")


def test_the_learning_curve_asks_for_about_the_runs_that_it_takes():
    def fitted(n):
        X = uq.maximin_lhs(uniforms(3), n, rng=0)
        return uq.Kriging("matern32", transform=None).fit(X, np.sin(7 * X[:, 0]) * np.cos(5 * X[:, 1]) + X[:, 2])

    needed = uq.learning_curve(fitted(24)).runs_needed
    assert 24 < needed < 400 and fitted(needed).q2_ > 0.9


@pytest.mark.parametrize("model", [uq.Kriging(inputs=BEAM), uq.PolynomialChaos(BEAM, transform="log")])
def test_a_product_fitted_on_logarithms_changes_sign_with_its_factor(model):
    X, reversed_loads = uq.maximin_lhs(BEAM, 30, rng=0), BEAM.sample(20, rng=1)
    reversed_loads[:, 0] = np.linspace(-2e4, 2e3, 20)
    mean, std = model.fit(X, beam(X)).predict(reversed_loads, return_std=True)
    assert "logarithm" in model.description_ and mean == pytest.approx(beam(reversed_loads), abs=1e-3)
    assert std.min() > 0.1  # no run has shown it


def test_logarithms_do_not_explode_where_a_normal_input_nears_zero():
    spread = uq.laws.lognormal(mean=1, cv=0.3)
    inputs = uq.Inputs({"strength": uq.laws.normal(10, 1.4), "load": uq.laws.normal(5, 1.4), "a": spread, "b": spread})
    fresh = inputs.sample(40_000, rng=1)
    for seed in range(4):
        X = uq.maximin_lhs(inputs, 40, rng=seed)
        y, truth = ((P[:, 0] - P[:, 1]) * P[:, 2] ** 2 / P[:, 3] for P in (X, fresh))
        assert uq.Kriging(inputs=inputs).fit(X, y).score(fresh, truth) > 0.9


@pytest.mark.long
def test_a_floor_on_the_output_makes_neither_the_tails_nor_the_intervals_explode():
    inputs = uq.Inputs(
        {"a": uq.laws.normal(1, 0.6), "b": uq.laws.lognormal(mean=1, cv=0.1), "c": uq.laws.normal(0, 0.1)}
    )
    fresh = inputs.sample(50_000, rng=0)
    b = inputs["b"].ppf((np.arange(2000) + 0.5) / 2000)
    std = np.hypot(0.6 * b, 0.1)
    mean = np.mean(b * stats.norm.cdf(b / std) + std * stats.norm.pdf(b / std))  # of a rectified normal, given b
    for seed in range(3):
        X = uq.maximin_lhs(inputs, 40, rng=seed)
        y, truth = (np.maximum(P[:, 0] * P[:, 1] + P[:, 2], 0) for P in (X, fresh))
        model = uq.AutoSurrogate(inputs, random_state=seed).fit(X, y)
        spread = uq.propagate(model, inputs, n=2**14, rng=0)
        assert model.score(fresh, truth) > 0.9
        assert holds(spread.mean, mean) and np.ptp(spread.mean.interval) < truth.std()


def test_a_quantile_past_a_floor_that_the_runs_show_is_flagged():
    X = uq.maximin_lhs(normals(1), 40, rng=0)
    spread = uq.propagate(uq.Linear().fit(X, np.maximum(X[:, 0], -1.7)), normals(1), quantiles=[0.005], rng=0)
    assert holds(spread.quantiles[0.005], -1.7) and warns(spread, "output_limit", "that quantile is -1.7")


def test_the_share_of_an_input_that_the_runs_never_vary_is_unknown():
    inputs = uq.Inputs({"x": uq.laws.uniform(0, 1), "storms": uq.laws.poisson(0.01)})
    X = uq.maximin_lhs(inputs, 20, rng=0)
    indices = uq.sobol(uq.Linear().fit(X, X[:, 0] * (1 + 3 * X[:, 1])), inputs, n=256, rng=0)
    assert indices.total_order["storms"].interval == (0, 1) and warns(indices, "unvaried_inputs", "never vary storms")


def test_many_runs_of_a_wavy_output_are_not_taken_for_noise():
    X, test = np.linspace(0, 1, 170)[:, None], np.linspace(0.01, 0.99, 301)[:, None]
    model = uq.Kriging().fit(X, 3 * X[:, 0] + 0.3 * np.sin(100 * X[:, 0]))
    assert model.predict(test) == pytest.approx(3 * test[:, 0] + 0.3 * np.sin(100 * test[:, 0]), abs=1e-3)
