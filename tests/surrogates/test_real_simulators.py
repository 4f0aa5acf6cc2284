"""Wild runs, noise, jumps and categories. Each claim is tested on several designs."""

import numpy as np
import pandas as pd
import pytest
from support import holds, normals, uniforms, warns

import surrogate_uq as uq
from surrogate_uq.surrogates.common.runs import Runs
from surrogate_uq.surrogates.kriging.suspects import suspect_rows

CUBE = uniforms(3)
TEST = CUBE.sample(3000, 99)
MIXED = uq.Inputs(
    {**CUBE.laws, "metal": uq.laws.categorical(list("abcdef")), "finish": uq.laws.categorical(list("xyz"))}
)
HIDDEN = np.array([1, 2.4, 1.3, 3, 0.6, 2])


def smooth(X):
    return 3 + np.sin(3 * X[:, 0]) + X[:, 1] ** 2 + 0.5 * X[:, 0] * X[:, 2]


def by_metal(X):
    decay, waves = HIDDEN[X[:, 3].astype(int)], np.array([1, 3, 1.8])[X[:, 4].astype(int)]
    return (1 + X[:, 0]) * np.exp(-decay * X[:, 1]) * np.cos(waves * X[:, 2])


def error(model, X, y):
    return np.mean((model.predict(X) - y) ** 2) / y.var()


@pytest.mark.long
@pytest.mark.parametrize(
    ("seed", "wrong"), [(1, [-9999] * 3), (0, [50, -30, 12]), (0, [5, -3, 6]), (2, [9, -3, 1e30]), (2, [7, 1, 9])]
)
def test_wild_runs_are_named_and_left_out(seed, wrong, tmp_path):
    X = uq.maximin_lhs(CUBE, 80, rng=seed)
    y = smooth(X)
    y[[5, 30, 60]] = wrong
    uq.save(uq.Kriging().fit(X, y), tmp_path / "model")
    model = uq.load(tmp_path / "model")
    assert model.suspect_runs_.tolist() == [5, 30, 60] and error(model, TEST, smooth(TEST)) < 1e-3
    assert warns(uq.propagate(model, CUBE, n=256), "suspect_runs", "index 30")
    assert not len(uq.Kriging("matern52", discount_suspects=False).fit(X, y).suspect_runs_)


@pytest.mark.parametrize(
    "function",
    [
        lambda X: np.exp(2 * X[:, 0] + X[:, 1]),
        lambda X: np.maximum(1 + 0.6 * X[:, 0] + 0.1 * X[:, 1], 0),
        lambda X: X[:, 1] + 4 * (X[:, 0] > 1),
    ],
    ids=["heavy tail", "floor", "jump"],
)
def test_true_extremes_are_not_suspected(function):
    for seed in range(6):
        X = uq.maximin_lhs(normals(3), 50, rng=seed)
        assert not len(uq.Kriging("matern52", transform=None).fit(X, function(X)).suspect_runs_)


def test_a_run_in_a_steep_corner_is_not_suspected():
    for seed in range(2):
        X = uq.make_design(uniforms(8), 200, method="lhs", rng=seed)
        y = (
            np.sin(3 * X @ np.arange(1, 9) ** -1.5)
            + np.exp(X[:, 0] * X[:, 1])
            + 1 / (1.2 + X[:, 2] - X[:, 3] * X[:, 0])
        )
        assert not len(suspect_rows(Runs(X, y)))


@pytest.mark.parametrize(("points", "repeats"), [(250, 1), (40, 5)])
@pytest.mark.long
def test_intervals_follow_a_noise_that_varies(points, repeats):
    def noisy(X):
        return smooth(X) + (0.02 + 0.4 * X[:, 0] ** 2) * rng.standard_normal(len(X))

    rng, found = np.random.default_rng(0), []
    for seed in range(4):
        X = np.repeat(uq.make_design(CUBE, points, method="lhs", rng=seed), repeats, axis=0)
        model, y = uq.AutoSurrogate(CUBE, candidates=["kriging"]).fit(X, noisy(X)), noisy(TEST)
        low, high = model.predict_interval(TEST)
        held = (low <= y) & (y <= high)
        found.append([held[TEST[:, 0] < 0.3].mean(), held[TEST[:, 0] > 0.7].mean(), model.noise_share_])
    quiet, loud, share = np.mean(found, axis=0)
    assert 0.9 < quiet < 0.99 and 0.9 < loud < 0.99
    assert share == pytest.approx(1 - smooth(TEST).var() / y.var(), abs=0.04)
    if repeats > 1:
        spread = uq.propagate(model, CUBE, n=4096, rng=0)
        assert warns(spread, "noisy_output") and holds(spread.std, y.std()) and spread.std.estimate > smooth(TEST).std()


def test_the_only_run_of_a_rare_level_is_not_wild():
    inputs = uq.Inputs({**CUBE.laws, "state": uq.laws.categorical(["sound", "cracked"], [0.96, 0.04])})
    X = uq.maximin_lhs(inputs, 25, rng=0)
    model = uq.Kriging("matern52", inputs=inputs).fit(X, X[:, 0] + 10 * X[:, 3])
    assert X[:, 3].sum() == 1 and not len(model.suspect_runs_)


@pytest.mark.parametrize(
    "jump", [lambda s: 4 * (s > 1.7), lambda s: (3 * s - 3.3) * (s > 1.2)], ids=["small regime", "small jump"]
)
def test_a_jump_is_not_taken_for_a_kink(jump):
    X = uq.maximin_lhs(CUBE, 100, rng=2)
    y = smooth(X) + jump(X[:, 0] + X[:, 1])
    assert uq.AutoSurrogate(candidates=["regimes"]).fit(X, y).predict(X) == pytest.approx(y, abs=0.05)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_each_side_of_a_jump_is_fitted_as_smooth(seed, tmp_path):
    def buckled(X):
        return smooth(X) + 4 * (X[:, 0] ** 2 + X[:, 1] * X[:, 2] > 0.6)

    X = uq.maximin_lhs(CUBE, 100, rng=seed)
    uq.save(uq.AutoSurrogate(candidates=["kriging", "regimes"]).fit(X, buckled(X)), tmp_path / "model")
    model = uq.load(tmp_path / "model")
    low, high = model.predict_interval(TEST)
    assert np.median(np.abs(model.predict(TEST) - buckled(TEST))) < 1e-3 and not len(model.suspect_runs_)
    assert np.mean((low <= buckled(TEST)) & (buckled(TEST) <= high)) > 0.88
    exact, spread = (
        buckled(uq.make_design(CUBE, 2**16, method="sobol", rng=0)),
        uq.propagate(model, CUBE, n=2**14, rng=0),
    )
    assert holds(spread.mean, exact.mean()) and np.ptp(spread.mean.interval) < 0.5 and model.q2_interval_[0] < 0.99
    assert holds(spread.quantiles[0.975], np.quantile(exact, 0.975)) and np.ptp(spread.quantiles[0.975].interval) < 0.1


@pytest.mark.filterwarnings("ignore::surrogate_uq.SurrogateWarning")
def test_chaos_does_not_explode_beyond_a_kink():
    inputs = normals(3)
    test = inputs.sample(20_000, 1)
    for seed in range(3):
        X = uq.make_design(inputs, 200, method="lhs", rng=seed)
        assert error(uq.PolynomialChaos(inputs).fit(X, np.abs(X[:, 0])), test, np.abs(test[:, 0])) < 0.05


def test_kriging_learns_which_levels_are_alike():
    test, ratios = MIXED.sample(2000, 1), []
    for seed in range(4):
        X = uq.maximin_lhs(MIXED, 60, rng=seed)
        assert np.bincount(X[:, 3].astype(int)).tolist() == [10] * 6
        coded = [
            np.hstack([points[:, :3], points[:, [3]] == range(6), points[:, [4]] == range(3)]) for points in (X, test)
        ]
        learnt, plain = uq.Kriging(inputs=MIXED).fit(X, by_metal(X)), uq.Kriging().fit(coded[0], by_metal(X))
        ratios.append(error(learnt, test, by_metal(test)) / error(plain, coded[1], by_metal(test)))
    assert np.median(ratios) < 0.5


@pytest.mark.parametrize("family", [uq.Linear, uq.PolynomialChaos, uq.BoostedTrees, uq.Kriging, uq.AutoSurrogate])
def test_every_family_takes_text_columns(family, tmp_path):
    inputs = uq.Inputs({"x": uq.laws.uniform(0, 1), "metal": uq.laws.categorical(["steel", "alu"], [0.7, 0.3])})
    frame = inputs.to_frame(uq.maximin_lhs(inputs, 60, rng=0)).astype({"metal": str})
    uq.save(family().fit(frame, frame.x + (frame.metal == "alu")), tmp_path / "model")
    model = uq.load(tmp_path / "model")  # whose levels are sorted, unlike the law's
    assert uq.propagate(model, inputs, n=2048, rng=0).mean.estimate == pytest.approx(0.8, abs=0.02)
    share = 0.21 / (0.21 + 1 / 12)
    assert uq.sobol(model, inputs, n=2048, rng=0).first_order["metal"].estimate == pytest.approx(share, abs=0.03)
    assert uq.shapley(model, inputs, n=1024, rng=0).effects["metal"].estimate == pytest.approx(share, abs=0.05)
    with pytest.raises(uq.InputError, match=r"unknown level 'tin'.*alu, steel"):
        model.predict(frame.assign(metal="tin"))


def test_a_few_runs_that_carry_the_error_widen_q2():
    X = uq.maximin_lhs(CUBE, 100, rng=0)
    y = X[:, 0] + 0.001 * np.sin(99 * X[:, 1]) + 0.4 * (np.arange(100) == 7)
    model = uq.Linear().fit(X, y)
    low, high = model.q2_interval_
    assert (1 - low) > 10 * (1 - high) and warns(uq.propagate(model, CUBE, n=256), "uneven_error")


def test_levels_go_by_label_in_a_law_and_in_a_simulator():
    odds = pd.Series({"alu": 0.1, "steel": 0.9})
    simulator = uq.Simulator("10 * (metal == 'alu')", uq.Inputs({"metal": uq.laws.categorical(["steel", "alu"])}))
    for law in (
        uq.laws.categorical(odds),
        uq.laws.categorical(dict(odds)),
        uq.laws.categorical(["steel", "alu"], odds),
    ):
        mean = uq.propagate(simulator, uq.Inputs({"metal": law}), n=4096, rng=0).mean
        assert mean.estimate == pytest.approx(1, abs=0.02)
    with pytest.raises(uq.InputError, match="probabilities are for"):
        uq.laws.categorical(["steel", "tin"], odds)
