"""Posteriors against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import Counting, estimates, holds, normals, uniforms, warns

import surrogate_uq as uq

T = np.linspace(0, 1, 20)
LINE = np.column_stack([np.ones(20), T])


def noisy(clean, std, seed=0):
    return np.ravel(clean) + std * np.random.default_rng(seed).standard_normal(np.size(clean))


def test_a_conjugate_posterior_holds_out_to_a_failure_probability():
    observed, model = noisy(LINE @ [0.5, -1], 0.3), Counting(lambda X: X @ LINE.T)
    covariance = np.linalg.inv(np.eye(2) + LINE.T @ LINE / 0.09)
    mean = covariance @ LINE.T @ observed / 0.09
    found = uq.calibrate(model, normals(2), observed=observed, noise=0.3, budget=50, rng=0)
    assert estimates(found.parameters) == pytest.approx(mean, abs=0.005) and not found.warnings
    assert found.samples.cov().to_numpy() == pytest.approx(covariance, rel=0.05)
    assert found.n_runs == sum(model.batches) < 50
    threshold = mean.sum() + 4 * np.sqrt(covariance.sum())
    failure = uq.failure_probability(lambda X: X.sum(axis=1), found.inputs, above=threshold, budget=60, rng=0)
    assert failure.estimate == pytest.approx(stats.norm.sf(4), rel=0.15)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "code"),
    [
        (lambda X: X[:, [0]] * X[:, [1]] * T, "only_a_combination"),
        (lambda X: (X[:, [0]] - 1.6) ** 2 * T + np.sin(X[:, [1]] * T) * (1 - T) * 3, None),
    ],
    ids=["ridge", "two modes"],
)
def test_awkward_shapes_match_quadrature(model, code):
    inputs, observed = uniforms(2, 0.5, 3), noisy(model(np.array([[2.3, 1.0]])), 0.05)
    grid = np.stack(np.meshgrid(*[np.linspace(0.5, 3, 700)] * 2), axis=-1).reshape(-1, 2)
    masses = special.softmax(-np.sum((model(grid) - observed) ** 2, axis=1) / 0.005)
    mean = masses @ grid
    std = np.sqrt(masses @ (grid - mean) ** 2)
    found = uq.calibrate(model, inputs, observed=observed, noise=0.05, rng=0)
    law = found.inputs.sample(20_000, 0)
    for draws in (found.samples.to_numpy(), law):
        assert np.all(np.abs(draws.mean(axis=0) - mean) < 0.1 * std) and draws.std(axis=0) == pytest.approx(
            std, rel=0.08
        )
    assert np.quantile(np.sum((model(law) - observed) ** 2, axis=1), 0.99) < 0.0025 * 50
    assert found.inputs.from_normal(found.inputs.to_normal(law)) == pytest.approx(law, abs=1e-3)
    assert warns(found, code) if code else not warns(found, "model_mismatch")


@pytest.mark.long
def test_intervals_hold_for_truths_from_the_prior_with_the_noise_estimated():
    inputs, held = uniforms(1, 0.5, 2), []
    X = np.linspace(0.5, 2, 9)[:, None]
    for seed in range(20):
        truth = inputs.sample(1, seed)
        found = uq.calibrate(
            None, inputs, observed=noisy(np.exp(-truth * T), 0.02, seed), runs=(X, np.exp(-X * T)), rng=seed
        )
        held.append([holds(found.parameters["x1"], truth.item()), holds(found.noise["the output"], 0.02)])
    assert np.all(np.mean(held, axis=0) >= 0.85) and found.n_runs == 0


def test_conditions_and_an_input_that_stays_random():
    inputs, rng = (
        uq.Inputs({"k": stats.norm(), "load": stats.uniform(0, 3), "slip": stats.norm(0, 0.2)}),
        np.random.default_rng(0),
    )
    loads = np.linspace(0.5, 3, 8)
    observed = 0.7 * loads + rng.normal(0, np.hypot(0.2, 0.1), 8)
    found = uq.calibrate(
        lambda X: X[:, 0] * X[:, 1] + X[:, 2],
        inputs,
        observed=observed,
        noise=0.1,
        parameters=["k"],
        conditions={"load": loads},
        budget=40,
        rng=0,
    )
    variance = 1 / (1 + loads @ loads / 0.05)
    assert found.parameters["k"].estimate == pytest.approx(variance * loads @ observed / 0.05, abs=0.005)
    assert found.std["k"] == pytest.approx(variance**0.5, rel=0.05) and found.inputs["slip"].std() == pytest.approx(0.2)


@pytest.mark.long
def test_it_says_what_the_data_cannot_tell():
    def found(observed, **options):
        X = uq.maximin_lhs(uniforms(2), 15, rng=0)
        return uq.calibrate(None, uniforms(2), observed=observed, runs=(X, X[:, [0]] * T), rng=0, **options)

    bent = noisy(0.5 * T + 0.1 * np.sin(7 * T), 0.01)
    assert warns(found(noisy(0.5 * T, 0.01), noise=0.01), "parameter_not_learnt", "x2")
    assert warns(found(noisy(1.05 * T, 0.05), noise=0.05), "at_prior_bound", "x1")
    assert warns(narrow := found(bent, noise=0.01), "model_mismatch") and warns(found(bent), "model_mismatch", "trend")
    wide = found(bent, noise=0.01, discrepancy=True)
    assert (
        holds(wide.parameters["x1"], 0.5)
        and not holds(narrow.parameters["x1"], 0.5)
        and not warns(wide, "model_mismatch")
    )


@pytest.mark.long
def test_intervals_hold_when_the_emulators_error_is_larger_than_the_noise():
    def curve(X):
        return np.sin(4 * X[:, [0]] + 5 * X[:, [1]] * T)

    held = []
    for seed in range(24):
        X, truth = uq.maximin_lhs(uniforms(2), 16, rng=seed), np.random.default_rng(seed).uniform(0.15, 0.85, (1, 2))
        found = uq.calibrate(None, uniforms(2), observed=curve(truth)[0], noise=0.001, runs=(X, curve(X)), rng=seed)
        held += map(holds, found.parameters.values(), truth[0])
    assert np.mean(held) >= 0.85


@pytest.mark.long
def test_the_emulators_error_is_in_the_posterior():
    X = uq.maximin_lhs(uniforms(2), 8, rng=0)
    curve = lambda X: np.sin(4 * X[:, [0]] + 5 * X[:, [1]] * T)  # noqa: E731
    found = uq.calibrate(
        None, uniforms(2), observed=curve(np.array([[0.4, 0.55]]))[0], noise=0.001, runs=(X, curve(X)), rng=0
    )
    assert warns(found, "emulator_error") and holds(found.parameters["x1"], 0.4) and holds(found.parameters["x2"], 0.55)


@pytest.mark.parametrize(
    ("options", "message", "runs"),
    [
        ({"parameters": ["x3"]}, "unknown parameter", 0),
        ({"noise": -1}, "positive", 0),
        ({"parameters": []}, "must list", 0),
        ({"conditions": {"x1": [1, 2], "x2": [1]}}, "as many values", 0),
        ({"observed": []}, "no measurement", 0),
        ({"discrepancy": "false"}, "True or False", 0),
        ({"runs": 5}, "a pair", 0),
        ({"observed": T[:5]}, "gives 20 values", 1),
    ],
)
def test_mistakes_cost_at_most_one_run(options, message, runs):
    model = Counting(lambda X: X @ LINE.T)
    with pytest.raises(uq.InputError, match=message):
        uq.calibrate(model, normals(2), **{"observed": T, "noise": 0.1} | options)
    assert sum(model.batches) == runs


def test_a_surrogate_gets_its_columns_by_name_and_exact_data_raise_no_alarm():
    X = uniforms(2).to_frame(uq.maximin_lhs(uniforms(2), 12, rng=0))
    field = uq.FieldSurrogate(uq.Linear()).fit(X[["x2", "x1"]], X.to_numpy() @ LINE.T)
    found = uq.calibrate(field, uniforms(2), observed=LINE @ [0.2, 0.7], noise=0.01, budget=30, rng=0)
    assert estimates(found.parameters) == pytest.approx([0.2, 0.7], abs=0.005) and not found.warnings


@pytest.mark.long
def test_the_joint_law_follows_a_curved_ridge_or_says_that_it_cannot():
    def found(d, noise):
        X = uq.maximin_lhs(uniforms(d, 1, 3), 30, rng=0)
        return uq.calibrate(None, uniforms(d, 1, 3), observed=2.0**d, noise=noise, runs=(X, X.prod(axis=1)), rng=0)

    y = 4 + 0.03 * np.linspace(-8, 8, 4001)
    masses = stats.norm.pdf(y, 4, 0.03) * np.log(9 / y)  # the likelihood times the prior density of a product
    posterior = found(2, 0.03)
    products = posterior.inputs.from_uniform(stats.qmc.Sobol(2, rng=0).random(2**16)).prod(axis=1)
    assert products.std() == pytest.approx(0.03, rel=0.01) and not warns(posterior, "rough_posterior_law")
    assert np.mean(products > 4.09) == pytest.approx(masses[y > 4.09].sum() / masses.sum(), rel=0.2)
    rare = uq.failure_probability(lambda X: X.prod(axis=1), posterior.inputs, above=4.2, method="monte_carlo", rng=0)
    assert rare.estimate == 0 and warns(rare, "rough_posterior_law")


@pytest.mark.long
@pytest.mark.parametrize("prior", [uq.laws.uniform(1, 3), uq.laws.lognormal(mean=2, cv=0.3)], ids=["uniform", "skewed"])
def test_a_probability_of_3e_5_across_a_ridge_is_within_ten_per_cent(prior):
    y, scores = 4 + 0.03 * np.linspace(-9, 9, 1801), np.linspace(-6, 6, 1000)
    a = prior.at_normal(scores)
    masses = stats.norm.pdf(y, 4, 0.03) * (prior.pdf(y[:, None] / a) / a @ stats.norm.pdf(scores))
    limit = np.interp(1 - 3e-5, (np.cumsum(masses) - masses / 2) / masses.sum(), y)
    inputs, found = uq.Inputs({"a": prior, "b": prior}), []
    for seed in range(3):
        posterior = uq.calibrate(lambda X: X.prod(axis=1), inputs, observed=4.0, noise=0.03, budget=40, rng=seed)
        rare = uq.failure_probability(lambda X: X.prod(axis=1), posterior.inputs, above=limit, budget=60, rng=seed)
        found.append(rare.estimate)
    assert found == pytest.approx([3e-5] * 3, rel=0.1)


@pytest.mark.parametrize(
    ("law", "effect", "mean", "variance"),
    [(uq.laws.categorical(["steel", "alu"], [0.7, 0.3]), lambda e: 2 * e, 0.6, 0.84), (stats.norm(), np.square, 1, 2)],
    ids=["category", "even"],
)
def test_an_input_that_stays_random_brings_its_true_mean_and_variance(law, effect, mean, variance):
    inputs = uq.Inputs({"a": stats.uniform(0, 20), "e": law})
    found = uq.calibrate(
        lambda X: X[:, 0] + effect(X[:, 1]), inputs, observed=[9, 11, 10, 10], noise=0.5, parameters=["a"], rng=0
    )
    assert found.parameters["a"].estimate == pytest.approx(10 - mean, abs=0.01)
    assert found.std["a"] == pytest.approx(np.sqrt((variance + 0.25) / 4), rel=0.02)
    assert warns(found, "scatter_not_gaussian") == (effect is np.square)


def test_an_input_joined_to_a_condition_follows_its_law_given_that():
    inputs = normals(3, uq.copulas.gaussian(0.9, inputs=["x2", "x3"]))
    options = {"observed": [4.3] * 5, "noise": 0.1, "parameters": ["x1"], "conditions": {"x3": [2] * 5}}
    found, variance = uq.calibrate(lambda X: X.sum(axis=1), inputs, **options, rng=0), 1 / (1 + 5 / 0.2)
    assert found.parameters["x1"].estimate == pytest.approx(variance * 5 / 0.2 * (4.3 - 2 - 1.8), abs=0.005)
    assert found.std["x1"] == pytest.approx(np.sqrt(variance), rel=0.02)


@pytest.mark.parametrize("form", [dict, pd.Series, lambda values: pd.DataFrame([values])])
def test_measurements_go_by_name(form):
    simulator = uq.Simulator(lambda x1, x2: {"u": x1, "v": x2}, uniforms(2), output=["u", "v"])
    options = {
        "observed": form({"v": 0.7, "u": 0.2}),
        "noise": {"u": 0.01, "v": 0.02} if form is dict else [0.02, 0.01],
    }
    found = uq.calibrate(simulator, uniforms(2), **options, budget=10, rng=0)
    assert estimates(found.parameters) == pytest.approx([0.2, 0.7], abs=0.002)
    assert list(found.std.values()) == pytest.approx([0.01, 0.02], rel=0.03)


@pytest.mark.long
def test_a_surrogate_is_read_where_the_measurements_are_and_its_error_counts():
    X, held = uq.maximin_lhs(uniforms(1), 12, rng=0), []
    field = uq.FieldSurrogate(uq.Linear(), along=T).fit(X, (X + 0.05 * np.sin(9 * X)) * T)
    for truth in (0.17, 0.35, 0.52, 0.87):
        observed = (truth + 0.05 * np.sin(9 * truth)) * T[1:] / 2
        found = uq.calibrate(field, uniforms(1), observed=observed, along=T[1:] / 2, noise=0.002, budget=10, rng=0)
        held.append(holds(found.parameters["x1"], truth) and 0.02 < found.std["x1"] < 0.07)
    assert all(held) and found.emulator_share["x1"] > 0.9


def test_a_curve_is_read_on_each_runs_own_steps():
    def pulse(x1):
        t = np.unique([0, 1, *np.linspace(x1 - 0.2, x1 + 0.2, 81)])
        return t, np.exp(-(((t - x1) / 0.07) ** 2))

    simulator = uq.Simulator(pulse, uniforms(1, 0.25, 0.75))
    simulator([[0.3]])
    assert simulator([[0.7]], along=[0.63, 0.7])[0] == pytest.approx([np.exp(-1), 1])
    with pytest.warns(uq.SurrogateWarning, match="first call"):
        simulator([[0.7]])


@pytest.mark.long
def test_a_predictions_interval_includes_the_error_of_the_calibrated_law():
    """The law is fitted to a finite sample of the posterior, so even an exact model cannot give an exact figure."""
    held = []
    for seed in range(4):
        observed = noisy(LINE @ [0.5, -1], 0.3, seed)
        covariance = np.linalg.inv(np.eye(2) + LINE.T @ LINE / 0.09)
        total = stats.norm(np.sum(covariance @ LINE.T @ observed / 0.09), np.sqrt(covariance.sum()))
        law = uq.calibrate(lambda X: X @ LINE.T, normals(2), observed=observed, noise=0.3, budget=20, rng=seed).inputs
        found = uq.propagate(lambda X: X.sum(axis=1), law, quantiles=[0.975], rng=seed)
        held += [holds(found.mean, total.mean()), holds(found.std, total.std())]
        held += [holds(found.quantiles[0.975], total.ppf(0.975))]
        assert 0.01 < np.ptp(found.mean.interval) / total.std() < 0.2
    assert np.mean(held) > 0.9
