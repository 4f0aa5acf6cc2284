"""The solver reads the numbers that the store says it was given."""

import json
import re
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, strategies as st
from support import ROOT, calls, edit, needs, rows, shell_study, warns, write

import surrogate_uq as uq
from surrogate_uq.simulators.coupling.template import Template

pytestmark = pytest.mark.usefixtures("no_report")
FLOATS = st.floats(-1e300, 1e300, allow_subnormal=False)


def filled(field, value):
    return Template(field, ["x"], "deck").render({"x": value})


@given(FLOATS)
def test_a_plain_number_fits_twenty_columns_and_has_a_point(value):
    text = filled("{{ x }}", value)
    assert len(text) <= 20 and "." in text and float(text) == pytest.approx(value, rel=1e-12, abs=0)


@given(FLOATS.filter(lambda value: value == 0 or 1e-9 < abs(value) < 1e9))
def test_nastran_reals_fill_their_columns(value):
    for field, width, error in (("{{ x:nastran }}", 8, 5e-4), ("{{ x:nastran16 }}", 16, 5e-12)):
        text = filled(field, value)
        assert len(text) == width and "." in text and "e" not in text
        assert float(re.sub(r"(?<=[\d.])([+-])", r"e\1", text)) == pytest.approx(value, rel=error, abs=0)


def test_nastran_reals_keep_the_most_digits():
    values = [7.909466560007249e-05, 123.456789, -0.00123456, 2.1e11, 30.0]
    assert [filled("{{ x:nastran }}", value) for value in values] == [
        "7.9095-5",
        "123.4568",
        "-1.235-3",
        "  2.1+11",
        "     30.",
    ]


@pytest.mark.parametrize("field", ["{{ a }}", "{{ a:.2e }}", "{{ a:nastran }}"])
def test_the_stored_inputs_are_those_of_the_deck(tmp_path, field):
    study = shell_study(tmp_path, "echo y = $1", rest="[design]\nruns = 8\n[taylor]\n")
    edit(study, "{{ a }}", field)
    result, paid = uq.run_study(study), calls(tmp_path)
    assert all(row["a"] == row["y"] for row in rows(tmp_path / "results/runs.csv"))
    assert result.outputs["y"]["taylor"].sensitivity["a"] == pytest.approx(1, rel=1e-6)
    assert uq.run_study(study).to_dict() == result.to_dict() and calls(tmp_path) == paid


def test_formats_that_spoil_a_number_are_reported(tmp_path, cli):
    write(tmp_path, "*MATERIAL\n{{ a / 1e4:.16e }}\n{{ b / 100:.2f }}\n", "deck.inp")
    err = cli("check", shell_study(tmp_path, "echo y = 1", simulator='templates = ["deck.inp"]'))[2]
    assert "{{ b / 100:.2f }} keeps too few digits" in err and "{{ a / 1e4:.16e }} takes over 20" in err


@pytest.mark.parametrize(("field", "told"), [("{{ a / 1e6 }}", True), ("{{ a }}", False)])
def test_a_folder_from_the_first_release_resumes_and_hears_of_its_long_numbers(tmp_path, field, told):
    study = shell_study(tmp_path, 'echo "y = $1"')
    edit(study, "{{ a }}", field)
    assert not warns(uq.run_study(study), "overlong_numbers")
    with closing(sqlite3.connect(tmp_path / "results/runs.sqlite")) as database, database:
        database.execute("UPDATE runs SET actual = ?", [json.dumps({})])  # which that release left empty
    assert warns(uq.run_study(study), "overlong_numbers") == told and len(calls(tmp_path)) == 8


@needs("ccx")
def test_a_heated_bar_in_calculix_stretches_by_alpha_length_and_heating(tmp_path):
    result = uq.run_study(ROOT / "pipelines/heated_bar", tmp_path)
    runs = uq.read_table(tmp_path / "runs.csv", ["alpha", "length", "heating", "stretch"]).to_numpy()
    assert runs[:, 3] == pytest.approx(np.prod(runs[:, :3], axis=1), rel=1e-5)
    assert result.outputs["stretch"]["propagation"].mean.estimate == pytest.approx(0.4, rel=1e-3)
    assert not result.warnings
