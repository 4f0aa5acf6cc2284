import numpy as np
import pytest
from scipy import stats
from support import QUICK, holds, warns, write

import surrogate_uq as uq


@pytest.mark.parametrize(
    ("family", "truth", "fixed"),
    [
        ("normal", stats.norm(5, 2), {}),
        ("lognormal", stats.lognorm(0.6, scale=3e7), {"floc": 0}),
        ("gumbel", stats.gumbel_r(-3, 2), {}),
        ("weibull", stats.weibull_min(3.1, scale=2e-6), {"floc": 0}),
        ("gamma", stats.gamma(2.5, scale=4), {"floc": 0}),
        ("beta", stats.beta(0.8, 1.5), {"floc": 0, "fscale": 1}),
        ("student", stats.t(3, 1, 2), {}),
    ],
)
def test_fits_match_scipy_and_the_right_family_wins(family, truth, fixed):
    x, q = truth.rvs(1500, random_state=1), [0.05, 0.5, 0.95]
    expected = truth.dist(*truth.dist.fit(x, **fixed))
    fit = uq.fit_law(x, criterion="bic")
    assert fit.family == family == fit.to_frame().index[0]
    assert fit.law.ppf(q) == pytest.approx(expected.ppf(q), rel=5e-3)
    k = len(fit.law.to_dict()) - 1
    assert fit.ranking[family]["bic"] == pytest.approx(k * np.log(1500) - 2 * expected.logpdf(x).sum(), abs=0.1)
    by_moments = uq.fit_law(x, family, method="moments").law
    assert (by_moments.mean(), by_moments.std()) == pytest.approx((x.mean(), x.std()))


@pytest.mark.parametrize(("family", "truth"), [("normal", stats.norm()), ("weibull", stats.weibull_min(2))])
def test_p_values_are_uniform_although_parameters_are_estimated(family, truth):
    p = [uq.fit_law(truth.rvs(30, random_state=seed), family, rng=seed).p_value for seed in range(150)]
    assert stats.kstest(p, "uniform").pvalue > 0.005
    assert warns(uq.fit_law(stats.lognorm(1.2).rvs(200, random_state=0), family), "law_rejected")


@pytest.mark.parametrize(
    ("sample", "family", "words"),
    [
        ([1, 2, 3], None, "at least 5"),
        ([2.0] * 9, None, "all the measurements equal 2"),
        ([1, 2, 3, 4, -5], "lognormal", "positive values.*-5"),
        ([1, 2, np.nan, 4, 5], None, r"index \[2\]"),
    ],
)
def test_bad_samples_get_a_clear_message(sample, family, words):
    with pytest.raises(uq.InputError, match=words):
        uq.fit_law(sample, family)


def test_ties_are_flagged():
    assert warns(uq.fit_law(np.round(stats.norm(10).rvs(60, random_state=0))), "rounded_measurements")


def test_posterior_matches_the_poisson_gamma_closed_form():
    counts = stats.poisson(4).rvs(12, random_state=0)
    exact = stats.gamma(3 + counts.sum(), scale=1 / (2 + 12))
    found = uq.law_uncertainty(counts, "poisson", prior={"mean": stats.gamma(3, scale=1 / 2)}, rng=0)
    mean = found.parameters["mean"]
    assert (mean.estimate, *mean.interval) == pytest.approx((exact.mean(), *exact.interval(0.95)), rel=0.02)
    assert found.r_hat["mean"] < 1.02 and found.effective_sample_size["mean"] > 1000 and not found.warnings


@pytest.mark.parametrize(("method", "seeds"), [("bayes", 40), ("bootstrap", 150)])
@pytest.mark.long
def test_parameter_intervals_cover(method, seeds):
    held = []
    for seed in range(seeds):
        found = uq.law_uncertainty(
            stats.weibull_min(2, scale=3).rvs(15, random_state=seed), "weibull", method=method, rng=seed
        )
        held += [holds(found.parameters["shape"], 2), holds(found.parameters["scale"], 3)]
    assert np.mean(held) >= 0.89


@pytest.mark.long
def test_rounded_wind_speeds_with_zeros_keep_their_weibull_law():
    truth, ratios, chosen = stats.weibull_min(1.7, scale=4), [], []
    for seed in range(12):
        speeds = np.round(2 * truth.rvs(1000, random_state=seed)) / 2
        fit = uq.fit_law(speeds, ["weibull", "gamma", "gumbel", "normal"] if seed else None)
        ratios.append(fit.law.ppf(0.999) / truth.ppf(0.999))
        chosen.append(fit.family == "weibull" and speeds.min() == 0 and fit.p_value > 0.01)
    assert sum(chosen) >= 11 and np.mean(ratios) == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize(
    ("family", "dist", "fixed"),
    [
        ("weibull", stats.weibull_min, {"floc": 0}),
        ("lognormal", stats.lognorm, {"floc": 0}),
        ("gumbel", stats.gumbel_r, {}),
    ],
)
def test_censored_fits_match_scipy(family, dist, fixed):
    x = stats.weibull_min(2.5, scale=8).rvs(80, random_state=0)
    middle = x[(x > 3) & (x < 9)]
    cells = np.column_stack([np.floor(middle[:9]), np.ceil(middle[:9])])
    data = stats.CensoredData(middle[9:], left=[3] * np.sum(x <= 3), right=[9] * np.sum(x >= 9), interval=cells)
    q = [0.01, 0.5, 0.99]
    assert uq.fit_law(data, family).law.ppf(q) == pytest.approx(dist(*dist.fit(data, **fixed)).ppf(q), rel=1e-3)


@pytest.mark.long
def test_intervals_and_p_values_hold_for_tests_stopped_early():
    held, p_values = [], []
    for seed in range(20):
        lives = stats.weibull_min(2, scale=10).rvs(40, random_state=seed)
        data = stats.CensoredData.right_censored(np.minimum(lives, 9), lives > 9)
        found = uq.law_uncertainty(data, "weibull", rng=seed).parameters
        held += [holds(found["shape"], 2), holds(found["scale"], 10)]
        p_values.append(uq.fit_law(data, "weibull", rng=seed).p_value)
    assert np.mean(held) >= 0.87 and np.mean(np.array(p_values) < 0.05) <= 0.15


@pytest.mark.long
def test_censored_values_in_a_study_s_table(tmp_path):
    lives = np.round(stats.weibull_min(2, scale=10).rvs(60, random_state=0), 4)
    write(tmp_path, "life;rig\n" + "".join(f"{'> 9' if x > 9 else x};A\n".replace(".", ",") for x in lives), "t.csv")
    text = (
        f'data_uncertainty = false\ninputs.life = {{ data = "t.csv", law = "weibull" }}\noutputs.y.formula = '
        f'"life"\n{QUICK}'
    )
    law = uq.run_study(write(tmp_path, text))["inputs"]["life"]
    shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(np.minimum(lives, 9), lives > 9), floc=0)
    assert (law["shape"], law["scale"]) == pytest.approx((shape, scale), rel=1e-3)
    with pytest.raises(uq.InputError, match="censored values, which the kde law cannot take"):
        uq.run_study(write(tmp_path, text.replace("weibull", "kde")))
