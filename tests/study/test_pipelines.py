"""The ready-to-run studies, against reference values and closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats
from support import BEAM_FIRST, BEAM_TOTAL, QUICK, ROOT, TWO_INPUTS, estimates, holds, needs, warns, write

import surrogate_uq as uq
from surrogate_uq.core.results import justified_digits
from surrogate_uq.study.plan import load_plan

PIPELINES = ROOT / "pipelines"


@pytest.mark.parametrize("name", ["beam", pytest.param("beam_calculix", marks=[needs("ccx"), pytest.mark.long])])
def test_beam(name, tmp_path, no_report):
    uq.run_study(PIPELINES / name / "study.toml", out=tmp_path)
    results = uq.load_results(tmp_path)
    y = results["outputs"]["y"]
    assert (
        results["format"] == 1
        and results["runs"]["ok"] <= 260
        and not results["runs"]["failed"]
        and not results["warnings"]
    )
    assert [y["propagation"][key]["estimate"] for key in ("mean", "std")] == pytest.approx([12.4027, 4.1894], rel=0.005)
    assert y["propagation"]["quantiles"]["0.99"]["estimate"] == pytest.approx(23.224, rel=0.005)
    indices = [index["estimate"] for order in ("first_order", "total_order") for index in y["sobol"][order].values()]
    assert indices == pytest.approx(BEAM_FIRST + BEAM_TOTAL, abs=0.01)
    assert y["failures"][0]["above"] == 30 and y["failures"][0]["estimate"] == pytest.approx(2.132e-4, rel=0.1)
    assert y["surrogates"]["scores"][y["surrogates"]["chosen"]]["q2"] > 0.9999


def test_every_study_is_valid():
    studies = [load_plan(path) for path in PIPELINES.rglob("*.toml")]
    assert len(studies) >= 18 and all(plan.study.can_run for plan in studies)


def normal_pair(rho):
    def ratio(power):
        def given(z):
            mean = 10 + rho * z
            return stats.norm.pdf(z) * (mean if power == 1 else mean**2 + 1 - rho**2) / (5 + 0.5 * z) ** power

        return integrate.quad(given, -8, 8)[0]

    product = 25 + 25 + 50 * rho + 0.25 * (1 + rho**2)
    return {
        "sum": (15, 1.25 + rho),
        "product": (50 + 0.5 * rho, product),
        "ratio": (ratio(1), ratio(2) - ratio(1) ** 2),
    }


def independent_pair(a, b):
    inverse = [b.expect(lambda x, k=k: x**-k) for k in (1, 2)]
    moments = {
        "product": (a.mean() * b.mean(), a.moment(2) * b.moment(2)),
        "ratio": (a.mean() * inverse[0], a.moment(2) * inverse[1]),
    }
    return {"sum": (a.mean() + b.mean(), a.var() + b.var())} | {
        k: (m, second - m**2) for k, (m, second) in moments.items()
    }


def nonlinear(rho):
    growth, sine = np.exp(0.5 + 0.02), np.exp(-(0.45**2) / 2)
    covariance = growth * sine * (np.sin(0.75 + 0.2 * 0.45 * rho) - np.sin(0.75))
    variances = growth**2 * np.expm1(0.04), (1 - np.cos(1.5) * sine**4) / 2 - (sine * np.sin(0.75)) ** 2
    return {"y": (1 + 2 * growth + 3 * sine * np.sin(0.75), 4 * variances[0] + 9 * variances[1] + 12 * covariance)}


CLOSED_FORMS = {
    "normal": normal_pair(0),
    "correlated": normal_pair(0.7),
    "anticorrelated": normal_pair(-0.7),
    "uniform": independent_pair(stats.uniform(8, 4), stats.uniform(4, 2)),
    "gamma": independent_pair(stats.gamma(2, scale=5), stats.gamma(8, scale=0.625)),
    "large_mean": {"sum": (1003, 0.04)},
    "large_uncertainty": {"sum": (4, 0.03 + 100 / 3)},
    "nonlinear": nonlinear(0),
    "nonlinear_correlated": nonlinear(0.7),
    "nonlinear_anticorrelated": nonlinear(-0.7),
}


@pytest.fixture
def gum(tmp_path, no_report):
    return lambda name: uq.run_study(PIPELINES / "gum" / f"{name}.toml", tmp_path).outputs


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_gum_closed_forms(name, gum):
    outputs = gum(name)
    for output, (mean, variance) in CLOSED_FORMS[name].items():
        found = outputs[output]["propagation"]
        assert (found.mean.estimate, found.std.estimate) == pytest.approx((mean, variance**0.5), rel=5e-3)
        assert (
            warns(outputs[output]["shapley"], "shapley_instead") if "correlated" in name else "sobol" in outputs[output]
        )
    if "sum" in outputs:
        assert outputs["sum"]["taylor"].std ** 2 == pytest.approx(CLOSED_FORMS[name]["sum"][1])


@pytest.mark.long
def test_gum_from_data_widens_the_mean_as_the_standard_error_says(gum):
    x1, x2 = (uq.read_table(ROOT / "data" / f"gum_{n}_synthetic.csv").to_numpy()[:, 0] for n in (20, 200))
    mean = gum("data_unequal")["sum"]["data_uncertainty"].laws_uncertain["mean"]
    assert np.ptp(mean.interval) / 2 == pytest.approx(
        2.07 * np.hypot(stats.sem(x1), stats.sem(x2)), rel=0.25
    ) and holds(mean, 15)


def test_a_ratio_through_zero_gives_quantiles_even_when_a_surrogate_is_asked_for(gum, tmp_path):
    assert np.isnan(gum("ratio_near_zero")["ratio"]["propagation"].mean.estimate)
    result = uq.run_study(
        write(
            tmp_path,
            f'{TWO_INPUTS}[outputs]\ny = {{ formula = "1 / (a - 0.8)" }}\n[surrogates]\ncandidates = ["linear"]',
        )
    )
    assert warns(result, "moments_undefined") and "sobol" not in result.outputs["y"]


@pytest.mark.long
def test_cantilever_from_data(tmp_path):
    found = uq.run_study(PIPELINES / "cantilever_data", tmp_path).outputs["deflection"]
    known, uncertain = (
        figures["probability above 60"]
        for figures in (found["data_uncertainty"].laws_known, found["data_uncertainty"].laws_uncertain)
    )
    assert np.ptp(uncertain.interval) > 20 * np.ptp(known.interval)
    assert found["data_or_runs"].data_share.estimate == pytest.approx(0.8, abs=0.07)
    summary, _, details = (tmp_path / "report.html").read_text().partition("<nav")
    assert "What scarce measurements add" in details
    assert justified_digits(uncertain)[2] in summary and justified_digits(known)[2] not in summary


@pytest.mark.long
def test_the_classical_analyses_from_a_study_file(tmp_path):
    text = f"""{TWO_INPUTS}[outputs]\ny = {{ formula = "a" }}\n{QUICK}method = "both"\n[regression]\n[taylor]\norder = 2
        [[wilks]]\n[[quantile]]\nprobability = 0.9\nruns = 300\n[[extreme]]\nprobability = 0.999\nruns = 1000
        [[bootstrap]]\nruns = 300\n[expectation]\nbudget = 20\n[[failure]]\nabove = 1.6\nmethod = "form"
        [[failure]]\nbelow = 0.4\nmethod = "importance"\nproposal.a = {{ law = "normal", mean = 0.4, std = 0.2 }}"""
    result = uq.run_study(write(tmp_path, text))
    found, law = result.outputs["y"], stats.norm(1, 0.2)
    assert found["regression"].selected == ("a",) and found["taylor"].std == pytest.approx(0.2)
    assert estimates(found["shapley"].effects) == pytest.approx([1, 0], abs=0.01)
    assert result.runs["by_stage"]["independent"] == found["wilks"][0].n == 59
    assert found["quantile_intervals"][0].estimate == pytest.approx(law.ppf(0.9), abs=0.06)
    assert found["extreme_quantiles"][0].estimate == pytest.approx(law.ppf(0.999), abs=0.15)
    assert [found["bootstrap"][0].estimate, found["expectation"].estimate] == pytest.approx([1, 1], abs=0.04)
    assert [failure.estimate for failure in found["failures"]] == pytest.approx([stats.norm.sf(3)] * 2, rel=0.3)


@pytest.mark.long
def test_a_fitted_copula_and_pass_or_fail_outputs(tmp_path, no_report):
    data = uq.Inputs({"u": stats.norm(), "v": stats.norm()}, uq.copulas.gaussian(0.8)).sample(150, rng=0)
    np.savetxt(tmp_path / "tests.txt", data, header="u v")
    text = """
        inputs.a = { data = "tests.txt", column = "u", law = "normal" }
        inputs.b = { data = "tests.txt", column = "v", law = "kde" }
        copula = { data = "tests.txt", family = "gaussian" }
        outputs = { y = { formula = "a - b" }, passed = { formula = "a > 0" } }
        design.runs = 40
        surrogates.candidates = ["linear", "logistic"]
        sensitivity = false
    """
    result = uq.run_study(write(tmp_path, text))
    assert result.outputs["y"]["propagation"].std.estimate == pytest.approx(np.subtract(*data.T).std(), rel=0.12)
    assert (
        result.surrogates["passed"].chosen_ == "logistic"
        and "0 or 1" in result["outputs"]["y"]["surrogates"]["scores"]["logistic"]["error"]
    )


@pytest.mark.long
def test_a_battery_loses_no_run_to_its_cut_off(tmp_path):
    pytest.importorskip("pybamm")
    result = uq.run_study(PIPELINES / "battery", tmp_path)
    assert result.runs["failed"] == 0 and result.surrogates["voltage"].q2_ > 0.99
    going, median = result.outputs["voltage"]["propagation"], result.outputs["endurance"]["propagation"].quantiles[0.5]
    assert np.interp(median.estimate, going.along, going.still_going.estimate) == pytest.approx(0.5, abs=0.02)
