"""Calibration from a study file."""

from xml.etree import ElementTree

import pytest
from support import QUICK, TWO_INPUTS, calls, edit, holds, needs, pipeline, rows, shell_study, warns, write

import surrogate_uq as uq
from surrogate_uq.study.report.sections.calibration import calibration_blocks

CURVE = """awk -v a=$1 -v b=$2 'BEGIN { print "t,v"; for (t = 0; t <= 4; t++) print t "," a * t + b }' > out.csv"""
OUTPUTS = 'v = { file = "out.csv", column = "v", along = "t", unit = "V" }\nend = { curve = "v", reduce = "last" }'
REST = '[design]\nruns = 10\n[calibration]\ndata = "data.csv"\nparameters = ["a", "b"]\nnoise = "error"\nbudget = 10\n'


@pytest.mark.long
def test_the_answers_use_the_posterior_and_it_is_paid_for_once(tmp_path):
    write(tmp_path, "t,v (V),error\n0.5,0.85,0.01\n1.5,1.95,0.01\n2,,0.01\n3.5,4.15,0.02", "data.csv")
    study = shell_study(
        tmp_path, CURVE, outputs=OUTPUTS, rest=REST + '[[failure]]\noutput = "end"\nabove = 4.76\nbudget = 30'
    )
    result = uq.run_study(study)
    end, paid = result.outputs["end"], len(calls(tmp_path))
    assert holds(result.calibration.parameters["a"], 1.1) and len(rows(result.folder / "posterior.csv")) == 4000
    assert end["propagation"].mean.estimate == pytest.approx(4.7, abs=0.005) and end["failures"][0].estimate < 0.01
    before = result["outputs"]["end"]["before_calibration"]
    assert (
        before["propagation"]["mean"]["estimate"] == pytest.approx(4.5, abs=0.01)
        and before["failures"][0]["estimate"] > 0.3
    )
    assert "before and after" in (result.folder / "report.html").read_text() and "shapley" in end
    edit(study, "n = 1024", "n = 2048")
    assert uq.run_study(study)["calibration"] == result["calibration"] and len(calls(tmp_path)) == paid


@pytest.mark.parametrize(
    ("data", "message", "runs"),
    [
        ("t,v,error,ends\n1,1,0.1,3.5\n2,2,0.1,3.5", "unknown column 'ends'", 0),
        ("t,v (mV),error\n1,1,0.1", "is in mV", 0),
        ("t,v,error (mV)\n1,1,0.1", "error is in mV", 0),
        ("time,v,error\n1,1,0.1", "unknown column 't'", 0),
        ("t,v,error\n5,1,0.1", "outside v, which runs from 0 to 4", 2),
    ],
)
def test_wrong_measurements_are_refused_at_once(tmp_path, data, message, runs):
    write(tmp_path, data, "data.csv")
    with pytest.raises(uq.InputError, match=message):
        uq.run_study(shell_study(tmp_path, CURVE, outputs=OUTPUTS, rest=REST))
    assert len(calls(tmp_path)) == runs


@pytest.mark.long
def test_a_first_run_that_stops_early_does_not_block_the_study(tmp_path, no_report):
    write(tmp_path, "t,v,error\n1,1.5,0.01\n4,4.5,0.01", "data.csv")
    script = "case $PWD in *01) exit 1;; *02) end=2;; *) end=4;; esac\n" + CURVE.replace("-v a", "-v end=$end -v a")
    study = shell_study(tmp_path, script.replace("<= 4", "<= end"), outputs=OUTPUTS, rest=REST)
    assert holds(uq.run_study(study).calibration.parameters["a"], 1)
    paid = calls(tmp_path)
    write(tmp_path, "t,v,error,note,note\n4,4.5,0.01,,late\n1,1.5,0.01,early,", "data.csv")
    edit(study, '["a", "b"]', '["b", "a"]')
    assert uq.run_study(study).runs["failed"] == 2 and calls(tmp_path) == paid


def test_a_mistyped_column_of_levels_is_refused(tmp_path):
    write(tmp_path, "material,y\nalu,1", "data.csv")
    study = shell_study(tmp_path, "", rest='[calibration]\ndata = "data.csv"\nparameters = ["a"]\nnoise = 1')
    edit(study, "[simulator]", 'metal = { law = "categorical", levels = ["steel", "alu"] }\n[simulator]')
    with pytest.raises(uq.InputError, match="unknown column 'material'"):
        uq.run_study(study)


@needs("ccx")
@pytest.mark.long
def test_the_quench_test_gives_back_its_material(tmp_path, no_report):
    cheaper = [("runs = 30", 'runs = 16\n[surrogates]\ncandidates = ["linear"]'), ("budget = 40", "budget = 14")]
    off = ("[inputs]", "sensitivity = false\npropagation = false\n[inputs]")
    found = uq.run_study(pipeline("quench_calibration", tmp_path, *cheaper, off, until="[[failure]]")).calibration
    assert holds(found.parameters["conductivity"], 31) and holds(found.parameters["film"], 2400)
    assert found.std["conductivity"] < 1


@pytest.mark.long
def test_a_table_alone_gives_a_posterior_and_then_a_probability(tmp_path, no_report):
    X = uq.maximin_lhs(uq.Inputs({"a": uq.laws.normal(1, 0.2), "b": uq.laws.uniform(0, 1)}), 20, rng=0)
    write(tmp_path, "a,b,y\n" + "".join(f"{a},{b},{a + b}\n" for a, b in X), "runs.csv")
    rest = (
        '[design]\ntable = "runs.csv"\n[calibration]\ndata = "data.csv"\nparameters = ["a"]\nnoise = '
        "0.001\n[[failure]]\nabove = 2"
    )
    study = write(tmp_path, f"{TWO_INPUTS}[outputs]\ny = {{}}\n{QUICK}{rest}")
    for b, far in ((0.5, False), (5, True)):
        write(tmp_path, f"b,y\n{b},{b + 1.1}", "data.csv")
        result = uq.run_study(study)
        assert warns(result.calibration, "extrapolation", "in b") == far
        assert far or result.outputs["y"]["failures"][0].estimate == pytest.approx(0.1, abs=0.003)


@pytest.mark.long
def test_a_result_that_is_missing_after_a_calibration_has_no_other_in_its_place(tmp_path, no_report):
    write(tmp_path, "y\n1.4\n1.5", "data.csv")
    calibration = '[calibration]\ndata = "data.csv"\nparameters = ["a", "b"]\nnoise = 0.1\n'
    failures = "[[failure]]\nabove = 1.6\nbudget = 10\n[[failure]]\nabove = 1.7\nbudget = 10"
    text = f"{TWO_INPUTS}[outputs]\ny = {{ formula = 'a + b' }}\n{QUICK}{calibration}{failures}"
    result = uq.run_study(write(tmp_path, text))
    after = result.outputs["y"]
    del after["propagation"], after["failures"][0]

    table = calibration_blocks(result, result.calibration)[-1].tables[0]
    cells = [[cell.text for cell in row.iter("td")] for row in ElementTree.fromstring(table).iter("tr")]
    distribution, indices, first, second = [row[-2:] for row in cells if row]
    assert not distribution[1] and indices[1] == result.worded("y", after["shapley"])
    assert "above 1.6" in first[0] and not first[1]
    assert "above 1.7" in second[0] and "above 1.7" in second[1]
