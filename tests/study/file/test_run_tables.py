"""Tables of runs whose titles and labels could be taken for something else."""

import unicodedata

import pytest
from support import QUICK, rows, warns, write

import surrogate_uq as uq
from surrogate_uq.study.commands.table_fit import fit
from surrogate_uq.study.manual.telling import tell
from surrogate_uq.study.plan import load_plan
from surrogate_uq.tables.table import PLAIN

pytestmark = pytest.mark.usefixtures("no_report")
UNIFORM = '{ law = "uniform", low = 0, high = 9 }'


def read(folder, table, inputs=f"a = {UNIFORM}", outputs='v = { unit = "V" }'):
    write(folder, table, "runs.csv")
    return load_plan(write(folder, f'[inputs]\n{inputs}\n[outputs]\n{outputs}\n[design]\ntable = "runs.csv"')).study


@pytest.mark.parametrize("title", ["T (K)", "t", "T"])
def test_columns_named_like_positions_do_not_stand_for_an_outputs_own(tmp_path, title):
    study = read(
        tmp_path,
        f"T1,T2,{title},T@1,T@2,T@inlet\n1,2,500,0,0,0\n3,4,600,0,0,0",
        f"T1 = {UNIFORM}\nT2 = {UNIFORM}",
        "T = {}",
    )
    assert study.table.outputs["T"].tolist() == [500, 600]


@pytest.mark.parametrize("titles", ["v@0;v@0,25;v@1", "V@0;V@0.25;V@1", "v@0 (V);v@0.25 (V);v@1 (V)", "v_0;v_0,25;v_1"])
def test_a_curves_titles_may_be_spelt_as_any_others(tmp_path, titles):
    study = read(tmp_path, f"a;{titles}\n1;4;5;6\n2;7;8;9")
    assert study.outputs.grids["v"].positions.tolist() == [0, 0.25, 1] and not study.notes
    assert study.table.outputs["v"].tolist() == [[4, 5, 6], [7, 8, 9]]


@pytest.mark.parametrize(("last", "message"), [("v@end", "not followed by a position"), ("v@1.0", "repeats")])
def test_no_column_of_a_curve_is_dropped(tmp_path, last, message):
    with pytest.raises(uq.InputError, match=message):
        read(tmp_path, f"a,v@0,v@1,{last}\n1,4,5,6")


@pytest.mark.parametrize("head", ["a,v@0 (mV),v@1 (mV)", "a,v@0,v@1\nm,mV,mV"])
def test_a_curves_unit_is_compared(tmp_path, head):
    assert [note.code for note in read(tmp_path, f"{head}\n1,4,5\n2,7,8").notes] == ["unit_differs"]


def test_a_level_may_look_like_a_comment_or_hold_a_loose_accent(tmp_path):
    table = unicodedata.normalize("NFD", 'bar,v\n#4,1\n"#4",2\n# a remark\nbéton,3')
    study = read(tmp_path, table, 'bar = { law = "categorical", levels = ["béton", "#4"] }')
    assert study.table.X.ravel().tolist() == [1, 1, 0]


def test_fit_takes_grades_as_levels_and_a_second_curve_as_no_input(tmp_path):
    lines = [f"{k / 7},{['304', '316', '316L'][k % 3]},{k},{2 * k},{k % 5},{k % 4}" for k in range(12)]
    table = write(tmp_path, "\n".join(["a,grade,v@0,v@1,w@0,w@1", *lines]), "runs.csv")
    result = fit(table, ["v"], [], ["linear"], tmp_path / "out", PLAIN)
    assert result.input_names == ["a", "grade"] and warns(result, "taken_as_categories", "grade")


def test_tell_takes_its_own_labels_back_and_refuses_another_constant(tmp_path):
    inputs = 'm = { law = "categorical", levels = ["#4", "a;-b"] }\nt = 0.00212'
    with pytest.raises(uq.WaitingForRuns):
        uq.run_study(write(tmp_path, f"[inputs]\n{inputs}\n[simulator]\nmanual = true\n[outputs]\ny = {{}}\n{QUICK}"))
    wanted = rows(tmp_path / "results/wanted.csv")

    def told(t):
        lines = [f"{row['m']},{row['run']},{t},1" for row in wanted]
        return tell(tmp_path / "results", write(tmp_path, "\n".join(["m,run,t,y", *lines]), "told.csv"), PLAIN)[0]

    for wrong in ("0.02", "0.00"):
        with pytest.raises(uq.InputError, match="asked for at 0.002"):
            told(wrong)
    assert "0 still wanted" in told(0.0021)
