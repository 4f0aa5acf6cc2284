"""Dates are absolute, however they are spelt, and codes such as −9999 are gaps."""

import datetime

import numpy as np
import openpyxl
import pytest
from support import edit, rows, warns, write

import surrogate_uq as uq
from surrogate_uq.core.no_data import are_no_data
from surrogate_uq.study.plan import load_plan
from surrogate_uq.tables.dates import Calendar

DAYS = list(range(20, 55))
DATES = [datetime.datetime(2013, 1, 1) + datetime.timedelta(day) for day in DAYS]
FRENCH = {1: "janvier", 2: "février"}
TOLD = """
    inputs.k = { law = "uniform", low = 10, high = 50 }
    simulator.manual = true
    outputs.Q = { along = "date", dates = "days since 2013-01-01" }
    calibration = { data = "gauge.csv", parameters = ["k"] }
"""


def evidence_of(study):
    plan = load_plan(study)
    unknowns, notes = plan.calibration.unknowns(plan.study, settled=True)
    return unknowns.evidence, notes


@pytest.mark.parametrize(
    "spell",
    [
        *(form.format for form in ("{:%Y-%m-%d}", "{:%d.%m.%Y}", "{:%m/%d/%Y}", "{:%d/%m/%y}", "{:%d-%b-%y}")),
        *(form.format for form in ("{:%Y%m%d}", "{:%B %d, %Y}", "{:%A, %d %B %Y}", "{:%Y-%m-%d 00:00:00 UTC}")),
        *(form.format for form in ("{:%Y-%m-%dT01:00:00+01:00}", "{:%Y/%m/%d} 12:00 AM")),
        lambda day: (day - datetime.datetime(1899, 12, 30)).days,  # as a spreadsheet counts them
        lambda day: f"{day.day} {FRENCH[day.month]} {day.year}",
    ],
)
def test_every_spelling_gives_the_same_positions(spell, tmp_path):
    write(tmp_path, "date;Q\n" + "".join(f"{spell(day)};{k + 1},5\n" for k, day in enumerate(DATES)), "gauge.csv")
    assert evidence_of(write(tmp_path, TOLD))[0].site_position.tolist() == DAYS


def test_a_workbook_and_a_newest_first_table_give_them_too(tmp_path):
    book = openpyxl.Workbook()
    for row in [("date", "Q"), *((day, 1.5 + k % 7) for k, day in enumerate(DATES[::-1]))]:
        book.active.append(row)
    book.save(tmp_path / "gauge.xlsx")
    assert evidence_of(write(tmp_path, TOLD.replace("csv", "xlsx")))[0].site_position.tolist() == DAYS


@pytest.mark.parametrize(
    ("gauge", "change", "words"),
    [
        ("".join(f"03/04/2013 {hour}:00,{hour}\n" for hour in range(9)), "", "day or the month"),
        (
            "".join(f"2013-01-{day},1.{day}\n" for day in range(11, 20)),
            ', dates = "days since 2013-01-01"',
            "days since",
        ),
    ],
)
def test_dates_that_cannot_be_placed_are_refused(gauge, change, words, tmp_path):
    write(tmp_path, "date,Q\n" + gauge, "gauge.csv")
    with pytest.raises(uq.InputError, match=words):
        evidence_of(write(tmp_path, TOLD.replace(change, "")))


@pytest.mark.parametrize(
    "text", ["hours since 1970-1-2 0:0:0", "hour since 1970-01-02T00:00:00Z", "h since 1970-01-02"]
)
def test_the_units_of_netcdf_files(text):
    assert Calendar.parse(text) == Calendar(86400, 3600)


RECESSION = """awk -v k=$1 -v first=$2 'BEGIN { print "date,Q"; start = int(first)
    for (day = start; day < 30; day++) printf "2013-01-%02d,%.10g\\n", day + 1, 50 * exp(-day / k) }'"""
RUN = """
    sensitivity = false
    inputs.k = { law = "uniform", low = 10, high = 50 }
    inputs.first = { law = "uniform", low = 0, high = 3 }
    simulator = { command = ["sh", "solver.sh", "{{ k }}", "{{ first }}"], files = ["solver.sh"] }
    outputs.Q = { column = "Q", along = "date", own_end = false }
    surrogates.candidates = ["kriging"]
    design.runs = 12
    calibration = { data = "gauge.csv", parameters = ["k"], noise = 0.05, budget = 0 }
"""


@pytest.mark.long
def test_a_late_gauge_and_runs_that_start_on_different_days(tmp_path):
    write(tmp_path, RECESSION, "solver.sh")
    readings = {day: f"{50 * np.exp(-day / 25):.3f}" for day in range(12, 28)} | {14: "-999.9", 17: "n/a"}
    write(tmp_path, "date,Q\n" + "".join(f"{day + 1}.01.2013,{q}\n" for day, q in readings.items()), "gauge.csv")
    result = uq.run_study(write(tmp_path, RUN))
    assert result.calibration.parameters["k"].estimate == pytest.approx(25, abs=0.2)
    assert warns(result, "no_data", "-999.9, n/a") and result["outputs"]["Q"]["along"]["dates"][-1] == "2013-01-30"
    assert "on 2013-01-0" in result.sentences()[2] and "2013-01-30" in (result.folder / "report.html").read_text()
    write(tmp_path, "date,Q\n" + "".join(f"{41275 + day},{q}\n" for day, q in readings.items()), "gauge.csv")
    assert uq.run_study(tmp_path).calibration.parameters["k"].estimate == pytest.approx(25, abs=0.2)


@pytest.mark.parametrize(
    ("values", "stated", "gaps"),
    [
        ([1, 2, -9999, 3, np.nan], None, [2, 4]),
        ([1, 800, float(np.float32(-999.9)), 1e30, -1e30, 9.96921e36], None, [2, 3, 4, 5]),
        ([990, 999, 985, 997], None, []),
        ([-950, -999, -900], None, []),
        ([1e21, 3e21, 2e22], None, []),
        ([1, -1, -9999], [-1], [1]),
        ([1, 2, -9999], [], []),
    ],
)
def test_which_values_are_gaps(values, stated, gaps):
    assert np.flatnonzero(are_no_data(np.array(values, float), stated)).tolist() == gaps


def test_gaps_inside_curves_are_named_and_a_divergence_still_fails(tmp_path, no_report):
    model = """
        import numpy as np
        def f(a):
            v = a + np.arange(6.0)
            v[2], v[3] = -1e30 if a > 0.5 else v[2], np.nan if a > 0.7 else v[3]
            return {"v": (np.arange(6), np.where((a < 0.1) & (v > 3), np.nan, v))}
    """
    write(tmp_path, model, "m.py")
    text = """
        sensitivity = false
        inputs.a = { law = "uniform", low = 0, high = 1 }
        simulator.python = "m.py:f"
        outputs = { v = { along = "t" }, low = { curve = "v", reduce = "min" } }
        design.runs = 10
        surrogates.candidates = ["linear"]
    """
    result = uq.run_study(study := write(tmp_path, text))
    assert result.runs["failed"] == 1 and warns(result, "no_data", "-1e+30")
    assert result.outputs["v"]["propagation"].mean.estimate == pytest.approx(0.5 + np.arange(6), abs=1e-3)
    edit(study, 'along = "t"', 'along = "t", no_data = []')
    uq.run_study(study)
    assert min(float(row["low"] or 0) for row in rows(result.folder / "runs.csv")) == -1e30


def test_gaps_in_a_column_and_in_a_sample(tmp_path):
    write(tmp_path, "t,v\n1,4\n2,-9999\n3,nan\n4,6\n5,2\n6,4\n7,4.1\n8,3.9\n", "out.csv")
    command = uq.Command(["cat", str(tmp_path / "out.csv")], outputs={"y": {"column": "v", "reduce": "mean"}})
    with pytest.warns(uq.SurrogateWarning, match="-9999"):
        assert uq.Simulator(command, uq.Inputs({"a": uq.laws.uniform(0, 1)}))([[0.5]]) == pytest.approx([4])
    text = 'inputs.v = { data = "out.csv", law = "normal" }\noutputs.y = { formula = "v" }'
    study = load_plan(write(tmp_path, text)).study
    assert study.inputs["v"].mean() == pytest.approx(4) and any(note.code == "no_data" for note in study.notes)
