import numpy as np
import pytest
from scipy import integrate, stats
from support import BEAM, Counting, CrashingOnRepeat, beam, holds, normals, uniforms, warns
from threadpoolctl import threadpool_info, threadpool_limits

import surrogate_uq as uq

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def four_branch(X):
    gap, ridge = X[:, 0] - X[:, 1], X.sum(axis=1) / 2**0.5
    return np.minimum(3 + 0.1 * gap**2 - np.abs(ridge), 6 / 2**0.5 - np.abs(gap))


def first(X):
    return X[:, 0]


def parabola(X):
    return X[:, 0] - 0.1 * X[:, 1] ** 2


PARABOLA = integrate.quad(lambda v: stats.norm.pdf(v) * stats.norm.sf(3 + 0.1 * v**2), -9, 9)[0]


@pytest.mark.parametrize(
    ("function", "inputs", "event", "truth"),
    [
        (beam, BEAM, {"above": 40}, 1.323e-7),
        (four_branch, normals(2), {"below": -4}, 5.5965e-9),
        (
            lambda X: np.exp(6 * X.sum(axis=1)),
            normals(2, uq.copulas.gaussian(0.5)),
            {"above": np.exp(36)},
            stats.norm.sf(6 / 3**0.5),
        ),
        (
            lambda X: X.max(axis=1),
            normals(2, uq.copulas.clayton(2.0)),
            {"below": -3},
            (2 / stats.norm.cdf(-3) ** 2 - 1) ** -0.5,
        ),
        (first, normals(1), {"below": 3}, stats.norm.cdf(3)),
    ],
    ids=["beam", "four branches", "many decades", "kink under a copula", "nearly certain"],
)
def test_rare_events_in_300_runs(function, inputs, event, truth):
    counted = Counting(function)
    result = uq.failure_probability(counted, inputs, **event, rng=0)
    assert abs(result.estimate - truth) < 0.05 * min(truth, 1 - truth) and holds(result, truth) and not result.warnings
    assert sum(counted.batches) == result.n_runs <= 300 and min(counted.batches[:-2]) >= 10
    assert result.reliability_index == pytest.approx(stats.norm.isf(truth), abs=0.02)
    assert sum(result.importance.values()) == pytest.approx(1)


@pytest.mark.long
def test_the_default_stops_once_the_answer_is_known():
    results = [uq.failure_probability(parabola, normals(2), above=3, rng=seed) for seed in range(6)]
    assert max(result.n_runs for result in results) <= 110 and max(result.cv for result in results) <= 0.02
    assert all(holds(result, PARABOLA) for result in results)
    assert uq.failure_probability(parabola, normals(2), above=3, budget=150, target_cv=0, rng=0).n_runs > 140


@pytest.mark.parametrize("options", [{}, {"epsilon": 0.05, "density": "dubourg"}], ids=str)
@pytest.mark.long
def test_unbiased_with_a_deliberately_wrong_kriging(options):
    X = normals(2).sample(25, rng=0) * 2
    wrong = uq.Kriging("matern52", transform=None).fit(X, 0.7 * X[:, 1] + 0.5 * X[:, 0] - 0.6)
    results = [
        uq.failure_probability(first, normals(2), above=1.5, budget=1000, surrogate=wrong, rng=seed, **options)
        for seed in range(40)
    ]
    values, truth = [result.estimate for result in results], stats.norm.sf(1.5)
    assert results[0].surrogate_estimate < 0.2 * truth and warns(results[0], "surrogate_contradicted")
    assert abs(np.mean(values) - truth) < 3 * stats.sem(values) < 0.15 * truth
    assert np.mean([holds(result, truth) for result in results]) >= 0.85


def test_the_published_two_stage_form():
    result = uq.failure_probability(beam, BEAM, above=30, method="two_stage", epsilon=1e-4, rng=0)
    assert holds(result, 2.132e-4) and result.runs_by_stage["design"] == 150 and result.epsilon == pytest.approx(1e-4)


@pytest.mark.parametrize("function", [first, lambda X: np.ones(len(X))], ids=["bounded", "constant"])
def test_never_and_always(function):
    never = uq.failure_probability(function, uniforms(2), above=2, budget=60, rng=0)
    assert never.estimate == 0 and 0 < never.interval[1] < 0.3 and warns(never, "upper_bound_only")
    always = uq.failure_probability(function, uniforms(2), below=2, budget=60, rng=0)
    assert always.estimate == 1 and 0.7 < always.interval[0] < 1


@pytest.mark.parametrize(("method", "budget"), [("defensive", 120), ("monte_carlo", 50_000), ("subset", 20_000)])
def test_crashes_are_bracketed_never_safe(method, budget):
    result = uq.failure_probability(
        lambda X: np.where(X[:, 0] > 2.5, np.nan, X[:, 0]), normals(2), above=2, budget=budget, method=method, rng=0
    )
    assert holds(result, stats.norm.sf(2)) and result.n_crashed and warns(result, "crashed_runs")
    assert result.bracket[0] < result.bracket[1] == result.estimate


@pytest.mark.long
def test_a_table_alone_gives_a_labelled_posterior_interval():
    held = []
    for seed in range(10):
        X = uq.maximin_lhs(BEAM, 16, rng=seed)
        result = uq.failure_probability(
            None, BEAM, above=30, runs=(X, beam(X) + np.sin(X[:, 0] / 4e3) * np.exp(-X[:, 0] / 1e4)), rng=seed
        )
        held.append(holds(result, 2.132e-4))
    assert (
        sum(held) >= 8
        and result.method == "surrogate"
        and result.n_runs == 0
        and warns(result, "no_failing_run", "extrapolation")
    )


def test_earlier_runs_are_used_and_not_counted():
    X = uq.maximin_lhs(BEAM, 60, rng=0)
    result = uq.failure_probability(beam, BEAM, above=30, runs=(X, beam(X)), budget=40, rng=0)
    assert result.n_runs <= 40 and result.estimate == pytest.approx(2.132e-4, rel=0.05)


def test_form_and_sorm():
    inputs = uq.Inputs(
        {"r": uq.laws.lognormal(mu_log=2, sigma_log=0.3), "s": uq.laws.lognormal(mu_log=0, sigma_log=0.4)}
    )
    form = uq.failure_probability(lambda X: X[:, 0] - X[:, 1], inputs, below=0, method="form")
    assert form.reliability_index == pytest.approx(4, abs=1e-3) and form.importance == pytest.approx(
        {"r": 0.36, "s": 0.64}, abs=2e-3
    )
    assert list(form.design_point.values()) == pytest.approx([np.exp(1.28)] * 2, rel=3e-3)
    assert form.to_dict()["interval"] == [None, None]
    assert uq.failure_probability(parabola, normals(3), above=3, method="sorm").estimate == pytest.approx(
        PARABOLA, rel=0.01
    )
    assert uq.failure_probability(parabola, normals(3), below=3, method="sorm").estimate == pytest.approx(
        1 - PARABOLA, abs=2e-5
    )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "monte_carlo", "budget": 20_000},
        {"method": "importance", "budget": 500, "proposal": uq.Inputs({"x2": stats.norm(), "x1": stats.norm(3)})},
        {"method": "form_importance", "budget": 500},
        {"method": "subset", "budget": 6000},
    ],
    ids=lambda options: options["method"],
)
def test_classical_methods_are_unbiased_and_cover(options):
    results = [uq.failure_probability(parabola, normals(2), above=3, rng=seed, **options) for seed in range(100)]
    values = [result.estimate for result in results]
    assert abs(np.mean(values) - PARABOLA) < 3.5 * stats.sem(values)
    assert np.mean([holds(result, PARABOLA) for result in results]) >= 0.89
    assert max(result.n_runs for result in results) <= options["budget"]


def test_monte_carlo_without_a_failure_gives_the_exact_bound():
    result = uq.failure_probability(first, normals(1), above=9, method="monte_carlo", budget=100, rng=0)
    assert result.interval == pytest.approx((0, 1 - 0.025**0.01))


@pytest.mark.long
@pytest.mark.parametrize("wrong", [False, True])
def test_expectation_is_unbiased_and_covers(wrong):
    X = normals(2).sample(15, rng=0)
    surrogate = uq.Kriging("matern52").fit(X, 2 + np.sin(X[:, 1])) if wrong else None
    results = [
        uq.expectation(lambda X: np.abs(X[:, 0] * X[:, 1]), normals(2), budget=60, surrogate=surrogate, rng=seed)
        for seed in range(20)
    ]
    values = [result.estimate for result in results]
    assert abs(np.mean(values) - 2 / np.pi) < 3 * stats.sem(values)
    assert sum(holds(result, 2 / np.pi) for result in results) >= 17 and results[0].n_runs <= 60


@pytest.mark.parametrize(
    "options", [{}, {"above": 1, "below": 0}, {"above": 1, "budget": 3}, {"above": 1, "method": "form", "epsilon": 0.1}]
)
def test_bad_requests_cost_no_run(options):
    counted = Counting(first)
    with pytest.raises(uq.InputError):
        uq.failure_probability(counted, normals(1), **options)
    assert not counted.batches


@pytest.mark.long
def test_a_crash_region_apart_from_failure_is_measured():
    def model(X):
        return np.where(X[:, 0] > 3, np.nan, X[:, 1])

    results = [uq.failure_probability(model, normals(2), above=3.5, budget=100, rng=seed) for seed in range(4)]
    assert all(holds(result, 1.58e-3) and result.estimate > 2 * result.bracket[0] for result in results)


@pytest.mark.long
def test_a_hidden_cliff_is_covered_or_flagged():
    def model(X):
        return np.where(X[:, 1:5].sum(axis=1) / 2 > 3.3, -1, 3.5 - X[:, 0])

    results = [uq.failure_probability(model, normals(6), below=0, rng=seed) for seed in range(4)]
    assert all(holds(result, 7.16e-4) or warns(result, "second_failure_mode") for result in results)


def test_expectation_looks_into_the_tails():
    def model(X):
        return 1 + 0.01 * X[:, 1] + 100 * (X[:, 0] > 2.9)

    assert sum(holds(uq.expectation(model, normals(2), budget=100, rng=seed), 1.187) for seed in range(4)) >= 3


def test_the_simulator_keeps_its_own_blas_threads():
    seen = set()

    def simulator(X):
        seen.update(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        return X[:, 0]

    with threadpool_limits(2, user_api="blas"):
        uq.failure_probability(simulator, normals(1), above=1, budget=50, method="monte_carlo", rng=0)
    assert seen == {2}


@pytest.mark.parametrize(("steps", "cv"), [(4, 0.3), (1000, 0.05)])
def test_a_rounded_output_fails_from_half_a_step_past_a_round_threshold(steps, cv):
    result = uq.failure_probability(
        lambda X: np.round(steps * X.sum(axis=1) / 2), normals(4), above=3 * steps, budget=100, rng=0
    )
    assert holds(result, stats.norm.sf(3 + 0.5 / steps)) and result.cv < cv


@pytest.mark.long
def test_an_output_that_only_says_pass_or_fail():
    def broke(X):
        return 1.0 * (X.sum(axis=1) / 2 > 3)

    results = [uq.failure_probability(broke, normals(4), above=0, rng=seed) for seed in range(3)]
    assert all(holds(result, stats.norm.sf(3)) for result in results)
    assert np.median([abs(result.estimate / stats.norm.sf(3) - 1) for result in results]) < 0.1
    X = 2 * normals(4).sample(200, rng=0)
    assert holds(uq.failure_probability(None, normals(4), above=0.5, runs=(X, broke(X)), rng=0), stats.norm.sf(3))


def test_the_interval_spans_a_crash_region_among_many_inputs():
    def crashing(X):
        return np.where(X[:, 9] < -3, np.nan, X[:, :9].sum(axis=1) / 3)

    for seed in range(2):
        result = uq.failure_probability(crashing, normals(10), above=4, budget=120, rng=seed)
        assert result.n_crashed and holds(result, stats.norm.sf(4)) and holds(result, stats.norm.sf([3, 4]).sum())


def test_thin_exploration_is_flagged():
    assert warns(uq.failure_probability(first, normals(8), above=3, budget=40, rng=0), "thin_exploration")


@pytest.mark.long
@pytest.mark.parametrize("noise", [0.5, 0])
def test_a_crash_of_the_repeated_run_does_not_settle_whether_there_is_noise(noise):
    for seed in range(3):
        simulator = CrashingOnRepeat(lambda X: X[:, 0] + 0.3 * np.sin(40 * X[:, 1]), noise, seed)
        found = uq.failure_probability(simulator, normals(2), above=2, budget=120, rng=seed)
        assert simulator.repeats in (0, 2) and warns(found, "noisy_output") == (noise > 0)


@pytest.mark.long
def test_a_noisy_surrogate_s_estimate_falls_if_none_of_the_failures_that_it_expects_come():
    """The surrogate is of a simulator that fails 9 % of the time. This one fails 4e-7 of the time."""
    for seed in range(5):
        rng = np.random.default_rng(seed)

        def shifted(X, by=-4, rng=rng):
            return X[:, 0] + by + 0.5 * rng.standard_normal(len(X))

        X = np.repeat(uq.maximin_lhs(normals(2), 30, rng=seed), 2, axis=0)
        surrogate = uq.AutoSurrogate(normals(2), candidates=["linear"]).fit(X, shifted(X, by=0))
        found = uq.failure_probability(shifted, normals(2), above=1.5, runs=surrogate, budget=60, rng=seed)
        assert found.estimate == 0 and warns(found, "upper_bound_only")
        assert holds(found, stats.norm.sf(5.5, scale=np.hypot(1, 0.5)))
