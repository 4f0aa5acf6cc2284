"""Runs that disagree with the surrogate, crash or are censored must show in the intervals."""

import numpy as np
import pytest
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import holds, normals, uniforms, warns

import surrogate_uq as uq

TWO = normals(2)
POPULATION = np.random.default_rng(0).standard_normal((1_000_000, 2))
T = np.linspace(0, 1, 10)


def plane(X):
    return X[:, 0] + 0.5 * X[:, 1]


def hinge(X):
    return plane(X) + 4 * np.maximum(X[:, 1] - 1.3, 0)


def glitched(seed=0):
    """30 runs of the plane, of which the most central one is wrong."""
    X = uq.maximin_lhs(TWO, 30, rng=seed)
    row = int(np.abs(X).sum(axis=1).argmin())
    return X, plane(X) - 20 * (np.arange(30) == row), row


def misses(found, y):
    """How far each true figure lies outside its interval, in standard deviations."""
    figures = [found.mean, found.std, *found.quantiles.values()]
    truths = [y.mean(), y.std(), *np.quantile(y, list(found.quantiles))]
    return np.array([max(f.interval[0] - t, t - f.interval[1], 0) for f, t in zip(figures, truths)]) / y.std()


def test_a_suspect_spares_the_predictions_but_widens_what_it_could_change():
    X, y, row = glitched()
    model = uq.Kriging(inputs=TWO).fit(X, y)
    assert list(model.suspect_runs_) == [row]
    assert model.predict(POPULATION[:50]) == pytest.approx(plane(POPULATION[:50]), abs=1e-3)
    low, high = model.predict_interval([X[row], [2, 2]])
    assert low[0] < y[row] + 0.1 and high[1] - low[1] < 0.1
    found = uq.propagate(model, TWO, rng=0)
    assert found.mean.estimate == pytest.approx(0, abs=0.01) and holds(found.mean, y.mean())
    assert found.if_suspects_are_true["std"].estimate > 2 and "If the suspect runs are true" in found.sentence()
    assert np.ptp(found.quantiles[0.975].interval) < 0.5  # a dip in the middle cannot raise the upper tail
    assert np.ptp(uq.sobol(model, TWO, n=256, rng=0).first_order["x1"].interval) > 0.2
    assert uq.failure_probability(model, TWO, below=-10, rng=0).interval[1] > 1 / 30
    elsewhere = uq.Inputs({"x1": uq.laws.normal(1.5, 0.1), "x2": uq.laws.normal(1, 0.1)})
    assert np.ptp(uq.propagate(model, elsewhere, rng=0).mean.interval) < 0.01


@pytest.mark.long
def test_a_pipeline_and_a_curve_span_their_suspects():
    X, y, row = glitched()
    piped = make_pipeline(StandardScaler(), uq.Kriging()).fit(X, y)
    assert holds(uq.propagate(piped, TWO, rng=0).mean, y.mean())
    field = uq.FieldSurrogate(uq.Kriging(), along=T).fit(X, np.outer(y, 1 + T))
    found = uq.propagate(field, TWO, n=1024, rng=0)
    assert list(field.suspect_runs_) == [row] and found.mean.interval[0][-1] < 2 * y.mean()


def test_a_trusted_run_is_kept_and_an_error_code_widens_nothing():
    X, y, row = glitched()
    assert not len(uq.Kriging().fit(X, y, trusted=[row]).suspect_runs_)
    with pytest.raises(uq.InputError, match="trusted must list rows"):
        uq.Kriging().fit(X, y, trusted=[30])
    y[row] = -9999
    found = uq.propagate(uq.Kriging().fit(X, y), TWO, rng=0)
    assert np.ptp(found.mean.interval) < 0.01 and warns(found, "suspect_runs", "error code")


def test_two_runs_show_up_a_glitch():
    X, y, row = glitched()
    found = uq.adaptive_design(plane, TWO, runs=(X, y), budget=30, indices=False, rng=0)
    assert found.stopped == "precise" and list(found.surrogate.suspect_runs_) == [row]
    assert np.sum(np.linalg.norm(found.X - X[row], axis=1) < 0.1) == 3
    assert (
        found.propagation.if_suspects_are_true is None and not misses(found.propagation, plane(POPULATION)).max() > 0.01
    )


@pytest.mark.long
def test_intervals_hold_over_many_designs_that_meet_a_kink():
    fixed, adaptive = [], []
    for seed in range(8):
        X = uq.maximin_lhs(TWO, 20, rng=seed)
        fixed.append(misses(uq.propagate(uq.AutoSurrogate(TWO).fit(X, hinge(X)), TWO, rng=seed), hinge(POPULATION)))
        found = uq.adaptive_design(hinge, TWO, budget=50, indices=False, rng=seed).propagation
        adaptive.append(misses(found, hinge(POPULATION)))
        assert np.ptp(found.mean.interval) < 0.2
    assert np.mean(np.array(fixed) < 0.02) >= 0.9 and np.mean(np.array(adaptive) < 0.02) >= 0.9
    assert np.max([fixed, adaptive]) < 0.2


@pytest.mark.parametrize("d", [2, 6])
def test_an_adaptive_design_meets_every_tail_before_it_stops(d):
    """The output hardly depends on the last input, so nothing but exploration sends runs along it."""
    found = uq.adaptive_design(plane, normals(d), budget=20 * d, indices=False, rng=0)
    assert found.stopped == "precise" and found.n_runs <= 12 * d
    assert np.all(found.X.max(axis=0) > 2) and np.all(found.X.min(axis=0) < -2)


def test_the_share_beyond_the_runs_is_stated():
    X = np.linspace(-1, 2, 12)[:, None]
    found = uq.propagate(uq.Linear().fit(X, 3 * X[:, 0]), normals(1), rng=0)
    assert found.beyond_runs == pytest.approx(stats.norm.cdf(-1) + stats.norm.sf(2), abs=0.02)
    assert "beyond the runs" in found.sentence()


def test_a_design_whose_upper_tail_crashes_is_not_precise():
    def crashing(X):
        return np.where(plane(X) > 1.57, np.nan, plane(X))  # 8 % of the runs

    found = uq.adaptive_design(crashing, TWO, budget=60, indices=False, rng=0)
    assert found.stopped == "no gain" and found.n_runs < 60 and "crash" in found.sentence()
    top = found.propagation.quantiles[0.975]
    assert top.interval[0] < 1.57 and top.interval[1] > 3 and warns(found, "unknown_region")


@pytest.mark.parametrize("seed", range(5))
def test_crashes_at_random_leave_no_gap(seed):
    X = uq.maximin_lhs(TWO, 60, rng=seed)
    y = np.where(np.random.default_rng([seed, 1]).permutation(60) < 6, -9999, plane(X))
    found = uq.propagate(uq.Kriging("gaussian").fit(X, y), TWO, n=4096, rng=0)
    assert np.ptp(found.quantiles[0.975].interval) < 0.2


BAR = uq.Inputs({"strength": uq.choose(5, 20), "load": uq.laws.normal(7, 1), "z": uq.laws.normal(0, 1)})
SIZING = {"minimize": lambda design: design["strength"], "below": 0, "probability": 1e-3, "budget": 100}


@pytest.mark.long
@pytest.mark.parametrize("edge", [2, pytest.param(1, marks=pytest.mark.long)])
def test_no_design_is_safe_if_runs_crash_at_all_of_them(edge):
    best = uq.optimize(lambda X: np.where(X[:, 2] < edge, X[:, 0] - X[:, 1], np.nan), BAR, **SIZING, rng=0)
    assert not best.safe and best.failures[0].interval[1] > stats.norm.sf(edge)
    assert warns(best, "design_unconfirmed", "crash")


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_design_that_escapes_the_crashes_is_sought(seed):
    """The solver gives up before the part fails."""
    best = uq.optimize(lambda X: np.where(X[:, 0] - X[:, 1] > 2, X[:, 0] - X[:, 1], np.nan), BAR, **SIZING, rng=seed)
    crashing = stats.norm.sf(best.design["strength"] - 9)
    assert crashing < 0.01 and crashing <= best.failures[0].interval[1]


@pytest.mark.long
def test_skewed_noise_neither_rules_out_every_design_nor_hides_its_tail():
    inputs = uq.Inputs({"size": uq.choose(1, 10), "load": uq.laws.lognormal(mean=100, cv=0.15)})
    loads = inputs["load"].at_normal(POPULATION[:, 0])
    for seed in range(4):
        rng = np.random.default_rng(seed)

        def stress(X, rng=rng):
            return X[:, 1] / X[:, 0] ** 2 * rng.exponential(1, len(X))

        best = uq.optimize(stress, inputs, minimize=lambda d: d["size"], above=15, probability=0.01, rng=seed)
        truth = np.exp(-15 * best.design["size"] ** 2 / loads).mean()
        assert best.status != "infeasible" and truth < 0.01 and best.design["size"] < 9.5
        assert holds(best.failures[0], truth)


FALLING = uq.Inputs({"a": uq.laws.lognormal(mu_log=0, sigma_log=0.25), "b": uq.laws.normal(10, 1)})


def falling(output):
    """The curve b − a t stops at t = 12, before a quarter of the runs reach 0."""
    t = np.linspace(0, 12, 7)
    outputs = {"v": {}, "hit": {"curve": "v", "falls_below": 0}, "spare": {"formula": "20 - hit"}}
    simulator = uq.Simulator(lambda a, b: {"v": (t, b - a * t)}, FALLING, output=outputs)
    simulator.output_names = [output]
    return simulator


@pytest.mark.long
@pytest.mark.parametrize(("output", "side", "bound"), [("hit", 1, 12), ("spare", -1, 8)])
def test_a_censored_tail_is_open(output, side, bound):
    found = uq.adaptive_design(falling(output), FALLING, budget=20, indices=False, rng=0).propagation
    far = found.quantiles[0.975 if side > 0 else 0.025]
    assert np.isinf(far.interval[side > 0]) and np.isinf(found.mean.interval[side > 0])
    assert far.interval[side < 0] == pytest.approx(bound, abs=0.3)
    assert holds(found.quantiles[0.5], 10 + 0.04 * -side) and np.ptp(found.quantiles[0.5].interval) < 1


@pytest.mark.long
def test_a_probability_beyond_the_end_is_a_bracket_and_one_before_it_is_not():
    X = FALLING.sample(10**6, 0)
    times = X[:, 1] / X[:, 0]
    beyond = uq.failure_probability(falling("hit"), FALLING, above=13, budget=60, rng=0)
    assert beyond.interval[0] < 0.01 and np.mean(times > 12) < beyond.interval[1] < 0.45
    before = uq.failure_probability(falling("hit"), FALLING, below=6, budget=60, rng=0)
    assert before.bracket is None and before.estimate == pytest.approx(np.mean(times < 6), rel=0.1)


def test_under_a_narrow_law_the_error_is_a_bias_and_not_scatter():
    """Waves that 30 runs cannot resolve are nearly constant over a law a hundredth as wide."""

    def wavy(X):
        return X[:, 0] + X[:, 1] + 0.1 * np.sin(25 * X[:, 0]) * np.cos(19 * X[:, 1])

    X = uq.maximin_lhs(uniforms(2), 30, rng=0)
    number = uq.AutoSurrogate(candidates=["linear"]).fit(X, wavy(X))
    curve = uq.FieldSurrogate(uq.Linear(), along=T).fit(X, np.outer(wavy(X), 1 + T))
    held = []
    for centre in np.random.default_rng(0).uniform(0.2, 0.8, (12, 2)):
        narrow = uq.Inputs({f"x{k + 1}": uq.laws.normal(centre[k], 0.003) for k in range(2)})
        y = wavy(narrow.sample(10_000, 0))
        found = uq.propagate(number, narrow, n=1024, rng=0)
        first = uq.propagate(curve, narrow, n=1024, rng=0)
        assert max(found.std.estimate, first.std.estimate[0]) < 0.008  # the residuals' is 0.05
        held.append([holds(found.mean, y.mean()), holds(first.at(first.mean, 0), y.mean())])
    assert np.mean(held, axis=0).min() >= 0.8


@pytest.mark.long
def test_a_stored_surrogate_keeps_both_readings_and_its_gaps(tmp_path):
    X, y, _ = glitched()
    y[X[:, 0] > 1.2] = -9999
    model = uq.Kriging(inputs=TWO).fit(X, y)
    uq.save(model, tmp_path / "model.zip")
    before, after = (uq.propagate(one, TWO, rng=0) for one in (model, uq.load(tmp_path / "model.zip")))
    assert before.if_suspects_are_true and warns(before, "unknown_region") and before.warnings == after.warnings
    assert after.mean.interval == pytest.approx(before.mean.interval)


def test_many_inputs_keep_no_warning_from_the_screening():
    inputs = normals(16)
    X = uq.maximin_lhs(inputs, 40, rng=0)
    y = X[:, 0] + X[:, 1] + 0.01 * X.sum(axis=1)
    found = uq.sobol(uq.Linear().fit(X, y), inputs, second_order=False, rng=0)
    assert holds(found.first_order["x1"], 0.4997) and not warns(found, "few_points")


@pytest.mark.long
def test_a_second_way_to_fail_is_met_before_a_design_is_called_safe():
    """The bar's strength has no effect at all until it yields, which is as likely as stretching too far."""

    def strain(X):
        area, force, modulus, strength, hardening = X.T
        return force / area / modulus + np.maximum(force / area - strength, 0) / hardening

    laws = {
        "area": uq.choose(60, 200, cv=0.02),
        "force": uq.laws.gumbel(mean=2e4, cv=0.08),
        "modulus": uq.laws.normal(205e3, 8e3),
        "strength": uq.laws.lognormal(mean=400, cv=0.24),
        "hardening": uq.laws.uniform(800, 1200),
    }
    for seed in (3, 5, 6):
        best = uq.optimize(
            strain, uq.Inputs(laws), minimize=lambda d: d["area"], above=0.0013, probability=1e-3, budget=120, rng=seed
        )
        assert np.mean(strain(best.inputs.sample(10**6, 0)) > 0.0013) < best.failures[0].interval[1]


@pytest.mark.long
def test_a_median_beside_a_gap_is_not_pulled_out_of_its_interval():
    """Just over half of the outputs lie near 0 and the rest near 10, so a design's own median is often in the gap."""

    def two_modes(X):
        return 0.3 * X[:, 1] + 10 * (X[:, 0] + 0.3 * X[:, 1] > 0.15)

    held = []
    for seed in range(6):
        X = uq.maximin_lhs(TWO, 20, rng=seed)
        found = uq.propagate(uq.Kriging().fit(X, two_modes(X)), TWO, quantiles=[0.5], n=2048, rng=seed)
        held.append(holds(found.quantiles[0.5], np.median(two_modes(POPULATION))))
    assert sum(held) >= 5


@pytest.mark.long
def test_runs_aimed_at_a_runaway_do_not_spoil_a_curves_start():
    def temperature(X):
        return 300 + 2 * X[:, [0]] + 10 * T * np.exp(np.minimum(1.5 * X[:, [1]] * T, 4))

    design = uq.maximin_lhs(TWO, 30, rng=0)
    aimed = np.random.default_rng(0).normal([0, 3.2], [1, 0.3], (30, 2))
    X = np.vstack([design, aimed])
    field = uq.FieldSurrogate(uq.Kriging(inputs=TWO), along=T).fit(X, temperature(X))
    found = uq.propagate(field, TWO, n=2048, rng=0)
    assert holds(found.at(found.mean, 0), 300) and holds(found.at(found.std, 0), 2)
    assert np.ptp(found.at(found.mean, 0).interval) < 1
