"""Files written by earlier releases. They must always open, and are never regenerated."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from support import ROOT, write

import surrogate_uq as uq
from surrogate_uq.simulators.curves.curve import Curve
from surrogate_uq.simulators.store.database import Store

FROZEN = ROOT / "tests/frozen/v1"
EXPECTED = json.loads((FROZEN / "expected.json").read_text())


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FROZEN, tmp_path / "v1")


@pytest.mark.parametrize(("name", "values"), EXPECTED["prediction, low, high"].items())
def test_saved_surrogates(name, values):
    model, points = uq.load(FROZEN / f"{name}.zip"), EXPECTED["points"]
    assert np.ravel([model.predict(points), *model.predict_interval(points)]) == pytest.approx(values, rel=1e-4)


def test_the_store_resumes_without_a_single_run(folder, cli, monkeypatch):
    monkeypatch.setattr("surrogate_uq.simulators.campaign.perform", lambda *_: pytest.fail("a run was repeated"))
    before = uq.load_results(folder / "results")
    assert cli("predict", folder / "results", write(folder, "a,k\n1,4\n", "points.csv"))[0] == 0
    after = uq.run_study(folder / "study.toml").to_dict()
    assert after["runs"] == before["runs"]
    for key in ("failures", "expectation"):
        assert after["outputs"]["y"][key] == before["outputs"]["y"][key]
    assert set(before) <= set(after) and set(before["outputs"]["y"]) <= set(after["outputs"]["y"])


def test_newer_and_damaged_stores_are_refused_and_left_alone(folder, cli):
    path = folder / "results/runs.sqlite"
    good = path.read_bytes()
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 99")
    for content, words in ((path.read_bytes(), "newer release"), (good[:9000], "damaged"), (b"text" * 99, "damaged")):
        path.write_bytes(content)
        status, _, err = cli("run", folder / "study.toml")
        assert status == 2 and words in err and path.read_bytes() == content


def test_newer_and_damaged_results_are_refused(folder):
    text = (folder / "results/results.json").read_text()
    for content, words in ((text.replace('"format": 1', '"format": 99'), "newer release"), (text[:500], "damaged")):
        with pytest.raises(uq.InputError, match=words):
            uq.load_results(write(folder, content, "results.json"))


SECOND = ROOT / "tests/frozen/v2"
EXPECTED_OF_SECOND = json.loads((SECOND / "expected.json").read_text())
# One kriging matrix is nearly singular, so rounding is 1 % of its intervals. This is what release 1.1.0 gives for it
# with OpenBLAS's AVX2 kernels; expected.json is with the AVX-512 ones.
ON_AVX2 = json.loads((SECOND / "expected-avx2.json").read_text())


@pytest.mark.parametrize(("name", "values"), EXPECTED_OF_SECOND["prediction, low, high"].items())
def test_saved_surrogates_of_version_2(name, values):
    model, points = uq.load(SECOND / f"{name}.zip"), EXPECTED_OF_SECOND["points"]
    found = np.ravel([model.predict(points), *model.predict_interval(points)])
    assert found == pytest.approx(values, rel=1e-4) or found == pytest.approx(ON_AVX2.get(name, values), rel=1e-4)


def test_a_store_of_version_2_resumes_without_a_single_run(tmp_path, monkeypatch, no_report):
    monkeypatch.setattr("surrogate_uq.simulators.campaign.perform", lambda *_: pytest.fail("a run was repeated"))
    folder = shutil.copytree(SECOND, tmp_path / "v2")
    before, after = uq.load_results(folder / "results"), uq.run_study(folder).to_dict()
    assert after["runs"] == before["runs"]
    assert {key: after["calibration"][key] for key in before["calibration"]} == before["calibration"]
    assert after["outputs"]["y"]["failures"] == before["outputs"]["y"]["failures"]


def test_a_store_of_version_1_is_migrated_and_then_takes_curves(folder):
    with Store(folder / "results") as store:
        runs = store.runs()
        runs[0].readings["new"] = Curve(np.array([1.0, 2.0]))
        store.save(runs[:1])
    with Store(folder / "results", writing=False) as store:
        assert store.runs() == runs


THIRD = ROOT / "tests/frozen/v3"
EXPECTED_OF_THIRD = json.loads((THIRD / "expected.json").read_text())


@pytest.mark.parametrize(("name", "values"), EXPECTED_OF_THIRD["prediction, low, high"].items())
def test_saved_surrogates_of_version_3(name, values):
    model, points = uq.load(THIRD / f"{name}.zip"), EXPECTED_OF_THIRD["points"]
    found = np.ravel([model.predict(points), *model.predict_interval(points)])
    assert found == pytest.approx(np.array(values, float), rel=1e-4, abs=1e-9, nan_ok=True)


def test_a_store_of_version_3_resumes_without_a_single_run(tmp_path, monkeypatch, no_report):
    monkeypatch.setattr("surrogate_uq.simulators.campaign.perform", lambda *_: pytest.fail("a run was repeated"))
    folder = shutil.copytree(THIRD, tmp_path / "v3")
    before, after = uq.load_results(folder / "results"), uq.run_study(folder).to_dict()
    assert all(after[key] == before[key] for key in ("runs", "calibration", "optimum"))
    assert after["adaptive"]["history"][0] == before["adaptive"]["history"][0]


FOURTH = ROOT / "tests/frozen/v4"
EXPECTED_OF_FOURTH = json.loads((FOURTH / "expected.json").read_text())


@pytest.mark.parametrize(("name", "values"), EXPECTED_OF_FOURTH["prediction, low, high"].items())
def test_saved_surrogates_of_version_4(name, values):
    model, points = uq.load(FOURTH / f"{name}.zip"), EXPECTED_OF_FOURTH["points"]
    assert np.ravel([model.predict(points), *model.predict_interval(points)]) == pytest.approx(values, rel=1e-3)
    assert (model.if_suspects_are_true() is not None) == name.startswith("suspect")
    assert len(model.gaps_) == name.endswith("gap")


def test_a_suspect_saved_by_version_3_widens_the_analyses_but_not_the_predictions():
    model = uq.load(THIRD / "spike.zip")
    assert np.ptp(model.predict_interval([[0, 0.1]])) < 0.1
    assert uq.propagate(model, model.inputs, rng=0).mean.interval[0] < -20 / 24
