"""A run that went wrong, told from an output that cannot be used."""

import shutil

import numpy as np
import pytest
from scipy import integrate, stats
from support import QUICK, ROOT, TWO_INPUTS, calls, edit, holds, rows, shell_study, uniforms, warns, write

import surrogate_uq as uq
from surrogate_uq.simulators.curves.curve import Curve
from surrogate_uq.simulators.curves.ends import find_ends
from surrogate_uq.simulators.curves.grid import Grid

pytestmark = pytest.mark.usefixtures("no_report")
# v falls from 4 at a rate of 0.5 + b, until it reaches 2 or the time is up.
DISCHARGE = """awk -v a=$1 -v b=$2 'BEGIN {{ OFMT = "%.12g"; end = 2 / (0.5 + b); if (end > {limit}) end = {limit}
    print "t,v,T" > "out.csv"
    for (k = 0; k <= 50; k++) {{ t = end * k / 50; print t "," 4 - (0.5 + b) * t "," a + t > "out.csv" }}
    print "y =", a + b }}'"""
OUTPUTS = """y = { regex = 'y = (\\S+)' }
v = { file = "out.csv", column = "v", along = "t" }
T = { file = "out.csv", column = "T", along = "t" }"""


def ramps(ends, steps=50):
    return [Curve(np.linspace(0, 1, steps), np.linspace(0, end, steps)) for end in ends]


def stepped(rng, final=5.0):
    """An adaptive solver's steps, which grow until one passes the final time."""
    t = [0.0, 1e-4 * rng.lognormal(0, 2)]
    while t[-1] < final:
        t.append(t[-1] * (1 + rng.lognormal(-1, 1)))
    return Curve(np.tanh(t), np.array(t))


def cut_short(curves):
    ends = find_ends(curves, None, shuffled=True)
    return [k for k, curve in enumerate(curves) if ends.fault(curve)]


@pytest.mark.parametrize("n", [8, 20, 130])
def test_good_runs_are_never_taken_for_bad_ones(n):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        for ends in (rng.lognormal(0, 0.3, n), rng.normal(1, 0.05, n), 1 - rng.beta(1, 5, n)):
            assert not cut_short(ramps(ends))
        overshooting = [stepped(rng) for _ in range(n)]
        assert not cut_short(overshooting) and not find_ends(overshooting, None, True).own


@pytest.mark.parametrize("n", [4, 20, 130])
def test_one_curve_cut_short_is_found_among_others_that_end_together(n):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        assert cut_short(ramps([rng.uniform(0.1, 0.99), *[1] * n])) == [0]
        assert cut_short([*ramps([0.2]), *(stepped(rng) for _ in range(n))]) == [0]


def test_the_grid_of_an_overshooting_solver_ends_at_its_final_time():
    rng = np.random.default_rng(0)
    assert Grid.common([stepped(rng) for _ in range(40)], 20).positions[-1] == 5


def test_the_grid_follows_a_sharp_feature_of_one_curve_without_growing_dense():
    rng = np.random.default_rng(0)
    steps = [np.r_[0, np.geomspace(1e-6 * rng.uniform(1, 2), 0.99, 90), 0.999, 1] for _ in range(30)]
    curves = [Curve(rng.uniform(1, 2) * t, t) for t in steps]
    curves[0].values[-1] = -2
    grid = Grid.common(curves)
    assert grid.fine and len(grid.positions) < 300


@pytest.mark.parametrize(("fewest", "failed"), [(20, 0), (5, 1)])
def test_a_steady_run_that_converges_one_iteration_sooner_is_good(tmp_path, fewest, failed):
    script = f"""awk -v a=$1 -v b=$2 'BEGIN {{ print "n,r" > "out.csv"; print "y =", a + b
        for (n = 1; n <= (b < 0.1 ? {fewest} : 21); n++) print n "," a / n > "out.csv" }}'"""
    outputs = """y = { regex = 'y = (\\S+)' }\nr = { file = "out.csv", column = "r", along = "n" }"""
    result = uq.run_study(shell_study(tmp_path, script, outputs=outputs, rest="[design]\nruns = 10"))
    assert result.runs["failed"] == failed


@pytest.mark.long
@pytest.mark.parametrize("limit", [2.5, *(pytest.param(limit, marks=pytest.mark.long) for limit in (10, 1.48))])
def test_curves_that_end_at_an_event_cost_no_run(tmp_path, limit):
    """Some, none or most of the runs reach the limit."""
    rest = "[design]\nruns = 30\n[[failure]]\noutput = 'y'\nabove = 2.2\nbudget = 30"
    study = shell_study(tmp_path, DISCHARGE.format(limit=limit), outputs=OUTPUTS, rest=rest)
    edit(study, '["linear"]', '["kriging"]')
    result = uq.run_study(study)
    assert result.runs["failed"] == 0 and warns(result, "own_ends")
    exact = integrate.quad(lambda b: stats.norm.sf(2.2 - b, 1, 0.2), 0, 1)[0]
    assert result.outputs["y"]["failures"][0].estimate == pytest.approx(exact, rel=0.05)
    spread = result.outputs["v"]["propagation"]
    # Those still going at t have a rate under 2 / t.
    t = spread.along[spread.along < min(limit, 3)]
    rate = np.minimum(2 / np.maximum(t, 1), 1.5)
    assert spread.mean.estimate[: len(t)] == pytest.approx(4 - t * (0.5 + rate) / 2, abs=0.02)
    assert spread.still_going.estimate[: len(t)] == pytest.approx(rate - 0.5, abs=0.03)


@pytest.mark.long
def test_a_value_beyond_a_curve_s_own_end_is_absent_and_a_threshold_sees_the_whole_curve(tmp_path):
    outputs = f'{OUTPUTS}\nlate = {{ curve = "v", at = 2 }}'
    rest = "[design]\nruns = 20\n[[failure]]\noutput = 'T'\nabove = 4.5\nbudget = 40"
    result = uq.run_study(shell_study(tmp_path, DISCHARGE.format(limit=10), outputs=outputs, rest=rest))
    assert result.runs["failed"] == 0 and warns(result, "output_absent", "late: 10 of the design's 20")
    exact = integrate.quad(lambda b: stats.norm.sf(4.5 - 2 / (0.5 + b), 1, 0.2), 0, 1)[0]
    assert result.outputs["T"]["failures"][0].estimate == pytest.approx(exact, rel=0.1)


@pytest.mark.long
def test_the_user_s_word_settles_the_ends(tmp_path):
    outputs = OUTPUTS.replace('"v", along', '"v", own_end = false, along')
    study = shell_study(tmp_path, DISCHARGE.format(limit=2), outputs=outputs, rest="[design]\nruns = 20")
    assert uq.run_study(study).runs["failed"] == 10
    edit(study, "own_end = false", "own_end = true")
    assert uq.run_study(study).runs["failed"] == 0 and len(calls(tmp_path)) == 20


def test_a_simulator_keeps_the_numbers_of_runs_whose_curves_end_sooner():
    def cell(x1):
        return {"life": 1 / x1, "v": (np.linspace(0, 1 / x1, 30), np.linspace(4, 2, 30))}

    simulator = uq.Simulator(cell, uniforms(1, 1, 3), output=["life", "v"])
    simulator([[1.5]])
    X = np.linspace(1, 3, 12)[:, None]
    Y = simulator(X)
    assert Y[:, 0] == pytest.approx(1 / X[:, 0]) and np.isnan(Y[:, -1]).tolist() == list(X[:, 0] > 1.5)


@pytest.mark.long
def test_an_optional_output_costs_no_run(tmp_path, cli):
    script = 'echo "y = $1"; case $2 in 0.[0-6]*) echo "mode = $2";; 0.7*) echo "mode = NaN";; esac'
    outputs = """y = { regex = 'y = (\\S+)' }\nmode = { regex = 'mode = (\\S+)' }\ntwice = { formula = "2 * mode" }"""
    study = shell_study(tmp_path, script, outputs=outputs, rest="[design]\nruns = 20")
    assert uq.run_study(study).runs["failed"] == 6
    edit(study, "mode = { ", "never = { regex = 'z = (.)', optional = true }\nmode = { optional = true, ")
    result = uq.run_study(study)
    assert result.runs["failed"] == 0 and len(calls(tmp_path)) == 20 and list(result.outputs) == ["y", "mode", "twice"]
    assert warns(result, "output_absent", "twice: 6 of") and warns(result, "output_absent", "never is not analysed")
    assert [row["status"] for row in rows(result.folder / "runs.csv") if not row["mode"]] == ["ok"] * 6
    again = f'{TWO_INPUTS}[outputs]\ny = {{}}\nmode = {{}}\n{QUICK}[design]\ntable = "results/runs.csv"'
    assert uq.run_study(write(tmp_path, again, "table.toml")).runs["ok"] == 20


def test_an_optional_output_of_a_function_and_of_runs_told_by_hand(tmp_path, cli):
    entries = {"y": {}, "z": {"optional": True}}
    simulator = uq.Simulator(lambda x1: {"y": x1} | ({"z": 1} if x1 > 0.5 else {}), uniforms(1), output=entries)
    np.testing.assert_equal(simulator([[0.25], [0.75]]), [[0.25, np.nan], [0.75, 1]])
    text = f"{TWO_INPUTS}[simulator]\nmanual = true\n[outputs]\ny = {{}}\nz = {{ optional = true }}\n{QUICK}"
    study = write(tmp_path, f"{text}[design]\nruns = 8")
    assert cli("run", study)[0] == 3
    told = [
        f"{row['run']},{row['a']},{row['b'] * (k > 1)}" for k, row in enumerate(rows(tmp_path / "results/wanted.csv"))
    ]
    assert cli("tell", tmp_path / "results", write(tmp_path, "\n".join(["run,y,z", *told]), "told.csv"))[0] == 0
    result = uq.run_study(study)
    assert result.runs["ok"] == 8 and warns(result, "output_absent", "2 of")


def test_a_folder_of_release_1_1_gets_its_good_runs_back(tmp_path, monkeypatch):
    monkeypatch.setattr("surrogate_uq.simulators.campaign.perform", lambda *_: pytest.fail("a run was repeated"))
    folder = shutil.copytree(ROOT / "tests/frozen/v2/own_ends", tmp_path / "study")
    assert uq.load_results(folder / "results")["runs"]["failed"] > 4
    result = uq.run_study(folder)
    assert result.runs == {"ok": 16, "failed": 0, "by_stage": {"design": 16}} and not warns(result, "output_absent")
    assert holds(result.outputs["y"]["propagation"].mean, 1.5)
    assert result.outputs["T"]["propagation"].mean.estimate == pytest.approx([1, 0.5], abs=0.01)


@pytest.mark.parametrize(
    "result", [1 + 2j, np.complex64(1 + 2j), np.array([1j]), np.array([1, 2j]), ([0, 1], np.array([1, 2j]))]
)
def test_a_complex_result_is_refused(result):
    simulator = uq.Simulator(lambda x1: result, uniforms(1))
    assert np.isnan(simulator([[0.5]])) and "abs(z)" in simulator.runs().reason[1]


def test_a_complex_model_is_refused_by_the_analyses():
    with pytest.raises(uq.InputError, match=r"complex.*abs\(z\)"):
        uq.propagate(lambda X: np.sqrt(X[:, 0] - 0.5 + 0j), uniforms(1), rng=0)
    assert uq.Simulator(lambda x1: complex(x1), uniforms(1))([[0.5]]) == 0.5


def test_over_a_thousand_curves_may_get_shorter_run_by_run():
    """C(1100, 550) is more than a float can hold."""
    ends = find_ends(ramps(np.linspace(2, 1, 1100)), None, shuffled=False)
    assert ends.own
    outage = ramps([*[1] * 550, *np.linspace(0.2, 0.6, 550)])
    assert cut_short(outage) == list(range(550, 1100))


@pytest.mark.parametrize("steps", [5, 20, 50])
def test_curves_never_have_their_own_ends_if_the_user_says_that_they_do_not(steps):
    curves = ramps([0.3, 0.985, 0.99, 1], steps)
    assert find_ends(curves, None, shuffled=True).own
    ends = find_ends(curves, False, shuffled=True)
    assert not ends.own and [bool(ends.fault(curve)) for curve in curves] == [True, False, False, False]
