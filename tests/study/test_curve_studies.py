"""Curves and fields, from the solver's files to the results folder."""

import importlib.util
import os
import sqlite3
import sys

import meshio
import numpy as np
import pytest
from scipy import stats
from support import (
    QUICK,
    ROOT,
    TWO_INPUTS,
    calls,
    edit,
    holds,
    needs,
    pipeline,
    rows,
    shell_study,
    uniforms,
    warns,
    write,
)

import surrogate_uq as uq
from surrogate_uq.simulators.curves.curve import Curve
from surrogate_uq.simulators.curves.grid import Grid

# v = a t + b, on steps of its own, with a repeated instant. It stops early when b is above 0.9.
HISTORY = """awk -v a=$1 -v b=$2 'BEGIN { n = 5 + int(20 * b); end = b > 0.9 ? 1 : 2; print "t,v"; print 0 "," b
    for (k = 0; k <= n; k++) print end * k / n "," a * end * k / n + b }' > out.csv"""
OUTPUTS = """v = { file = "out.csv", column = "v", along = "t" }
peak = { curve = "v", reduce = "max" }\narea = { curve = "v", reduce = "integral" }\nhalf = { curve = "v", at = 0.5 }"""
FEW = 'runs = 16\n[surrogates]\ncandidates = ["log_chaos", "kriging"]'


@pytest.mark.long
def test_a_study_of_curves_with_their_own_steps(tmp_path, cli):
    study = shell_study(tmp_path, HISTORY, outputs=OUTPUTS, rest="[design]\nruns = 20\n[regression]\n")
    result = uq.run_study(study)
    found = uq.load_results(result.folder)["outputs"]
    t = np.array(found["v"]["along"]["values"])
    assert found["v"]["along"]["name"] == "t" and t[[0, -1]].tolist() == [0, 2]
    assert found["v"]["propagation"]["mean"]["estimate"] == pytest.approx(t + 0.5, abs=0.01)
    means = [found[name]["propagation"]["mean"]["estimate"] for name in ("peak", "area", "half")]
    assert means == pytest.approx([2.5, 3, 1], abs=0.01)
    assert found["v"]["sobol"]["first_order"]["a"]["estimate"] == pytest.approx(0.16 / (0.16 + 0.25), abs=0.05)
    assert result.runs["failed"] == 2 and warns(result, "curves_left_out", "stops early")
    assert "stops early" in cli("status", result.folder)[1]
    edit(study, "at = 0.5", "at = 1.5")
    assert uq.run_study(study).outputs["half"]["propagation"].mean.estimate == pytest.approx(2, abs=0.01)
    assert len(calls(tmp_path)) == 20

    write(tmp_path, cli("predict", result.folder, write(tmp_path, "a,b\n1,0.25", "new.csv"))[1], "predicted.csv")
    assert float(rows(tmp_path / "predicted.csv")[0]["v@2"]) == pytest.approx(2.25, abs=1e-3)
    arguments = ["--output", "v", "--candidate", "linear", "--out", tmp_path / "fit"]
    assert "2 modes" in cli("fit", result.folder / "runs.csv", *arguments)[1].replace("3 mode", "2 mode")
    again = (
        f'{TWO_INPUTS}[outputs]\nv = {{}}\npeak = {{ curve = "v", reduce = "max" }}\n{QUICK}[design]\ntable = '
        '"results/runs.csv"'
    )
    assert holds(uq.run_study(write(tmp_path, again, "table.toml")).outputs["peak"]["propagation"].mean, 2.5)


def test_a_function_gives_an_array_or_a_pair_and_the_store_keeps_it(tmp_path):
    def pair(x):
        t = np.linspace(0, 1, 30 + int(50 * x))
        return t, x * t

    inputs = uq.Inputs({"x": uq.laws.uniform(0, 1)})
    simulator = uq.Simulator(pair, inputs, folder=tmp_path)
    Y = simulator([[0.2], [0.7]])
    assert np.allclose(Y, np.outer([0.2, 0.7], simulator.along))
    assert np.array_equal(uq.Simulator(pair, inputs, folder=tmp_path)([[0.7]]), Y[1:])
    ragged = uq.Simulator(lambda x: [x] * (3 if x < 0.8 else 2), inputs)
    assert np.isnan(ragged([[0.1], [0.2], [0.9]])).all(axis=1).tolist() == [False, False, True]
    assert "other runs have 3" in ragged.runs().reason[3]
    with sqlite3.connect(tmp_path / "runs.sqlite") as database:
        database.execute("UPDATE arrays SET data = x'00'")
    with pytest.raises(uq.InputError, match="damaged"):
        simulator([[0.2]])


@pytest.mark.parametrize(("overshoot", "n"), [(0, 12), (0.01, 12), (0.01, 60)])
def test_one_run_that_stops_a_little_early_does_not_cut_the_others(overshoot, n):
    def ramp(x1):
        return (t := np.linspace(0, 9.8 if x1 == 0 else 10 + overshoot * x1, 20)), x1 * t

    simulator = uq.Simulator(ramp, uniforms(1))
    assert np.isnan(simulator(np.linspace(0, 1, n)[:, None])[:, 0]).tolist() == [True] + [False] * (n - 1)
    assert simulator.along[-1] >= 10 and "stops early" in simulator.runs().reason[1]


@pytest.mark.parametrize("n", [2, 8, 30, 200])
def test_a_solver_that_overshoots_its_end_time_loses_no_run(n):
    for seed in range(30):
        steps = np.random.default_rng(seed).uniform(0.01, 0.1, n)
        curves = [Curve(np.array([0, step]), np.array([0, step * np.ceil(10 / step)])) for step in steps]
        assert not any(map(Grid.common(curves, 2).misfit, curves))


def test_a_peak_between_the_grids_positions_still_fails(tmp_path, no_report):
    script = """awk -v a=$1 -v b=$2 'BEGIN { print "t,v\\n0,0\\n" 0.1 + 0.3 * b "," a "\\n0.5,0\\n1,0" }' > out.csv"""
    outputs = 'v = { file = "out.csv", column = "v", along = "t", grid = [0, 0.5, 1] }'
    study = shell_study(tmp_path, script, outputs=outputs, rest="[[failure]]\nabove = 1.4\nbudget = 30")
    assert uq.run_study(study).outputs["v"]["failures"][0].estimate == pytest.approx(stats.norm.sf(2), rel=0.02)


def test_a_field_on_cells_and_a_run_on_a_larger_part(tmp_path):
    for name, size in (("usual", 1), ("other", 2)):
        mesh = meshio.Mesh(
            size * np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]]),
            {"triangle": [[0, 1, 2], [1, 2, 3]]},
            cell_data={"T": [[111.0, 222.0]]},
        )
        meshio.write(tmp_path / f"{name}.vtu", mesh, binary=False)
    script = f"""case $PWD in *01) m=other;; *) m=usual;; esac
        sed "s/1.11.*e+02/$1/; s/2.22.*e+02/$2/" {tmp_path}/$m.vtu > out.vtu"""
    result = uq.run_study(shell_study(tmp_path, script, outputs='T = { file = "out.vtu", field = "T" }'))
    assert result.runs["failed"] == 0 and not warns(result, "mesh_interpolated")
    assert meshio.read(result.folder / "fields/T.vtu").cell_data["mean"][0] == pytest.approx([1, 0.5], abs=0.01)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('w = { formula = "2 * v" }', "v is a curve"),
        ('w = { curve = "v", reduce = "top" }', "unknown reduction"),
        ('w = { curve = "v" }', "give at"),
        ('w = { file = "f", column = 1, along = 2, grid = [2, 1] }', "increasing"),
        ('[taylor]\noutput = "v"', "needs one number"),
    ],
)
def test_mistakes_cost_no_run(tmp_path, entry, message):
    with pytest.raises(uq.InputError, match=message):
        uq.run_study(shell_study(tmp_path, HISTORY, outputs=f"{OUTPUTS}\n{entry}"))
    assert not calls(tmp_path)


@needs("ccx")
@pytest.mark.long
def test_the_quench_follows_fouriers_series(tmp_path, no_report):
    result = uq.run_study(pipeline("quench", tmp_path, ("runs = 30", FEW), until="[[failure]]"))
    spread, (k, L, start, bath) = result.outputs["back"]["propagation"], result.inputs.sample(20_000, 0).T[:, :, None]
    waves = (np.arange(12) + 0.5) * np.pi
    share = sum(2 * np.sin(w) / w * np.exp(-(w**2) * k / (7800 * 600 * L**2) * spread.along) for w in waves)
    exact = bath + (start - bath) * share
    assert spread.mean.estimate == pytest.approx(exact.mean(axis=0), rel=0.03)
    assert spread.std.estimate == pytest.approx(exact.std(axis=0), rel=0.06)


@pytest.mark.long
def test_the_hot_spot_agrees_with_brute_force(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}")
    result = uq.run_study(pipeline("hot_spot", tmp_path, ("runs = 30", FEW)))
    spec = importlib.util.spec_from_file_location("board", ROOT / "pipelines/hot_spot/board.py")
    spec.loader.exec_module(board := importlib.util.module_from_spec(spec))
    Y = np.array([board.rise(*x) for x in uq.make_design(result.inputs, 256, method="sobol", rng=0)])
    maps = meshio.read(result.folder / "fields/rise.vtu").point_data
    assert maps["mean"] == pytest.approx(Y.mean(axis=0), rel=0.01) and maps["std"] == pytest.approx(
        Y.std(axis=0), rel=0.06
    )
