import csv
import io
import warnings

import numpy as np
import openpyxl
import pytest
import xlsxwriter
from hypothesis import given, strategies as st

import surrogate_uq as uq
from surrogate_uq.tables import reading, table, writing

CLEAN = "F,durée\n1234.5,-0.25\n20,3e-2\n"
EXPECTED = [[1234.5, -0.25], [20, 0.03]]


def read(tmp_path, content, columns=("F", "durée"), **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return uq.read_table(path, columns, **options).to_numpy().tolist()


@pytest.mark.filterwarnings("ignore:.*comment line", "ignore:.*read as Windows-1252")
@pytest.mark.parametrize("columns", [("F", "durée"), None])
@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        "# " + CLEAN.replace(",", " "),
        "F;durée\n1 234,5;-0,25\n20;3E-2\n",
        "sep=;\nF;durée\n1.234,5;\u22120,25\n20;0,03\n",
        "F\tdurée\n1\u202f234,5\t-0,25\n20\t0,03",
        'F,durée\n"1,234.5",-0.25\n20,0.03\n',
        'F,durée\n"1234,5","-0,25"\n20,"0,03"\n',
        "Essais du 3 mai, banc 2\n\n# commentaire\n" + CLEAN.replace("\n2", "\n\n,\n2"),
        "Essais;;\nF;durée;\n1234,5;-0,25;\n20;0,03;\n",
        'note,F,durée\n"a, b",1234.5,-0.25\n,20,0.03\n',
    ],
)
@pytest.mark.filterwarnings("ignore:.*these columns are text")
def test_the_same_table_however_it_was_saved(tmp_path, content, columns):
    assert read(tmp_path, content, columns) == EXPECTED


def test_order_case_units_and_lone_columns(tmp_path):
    assert read(tmp_path, "DURÉE,extra,f (N)\n-0.25,x,1234.5\n0.03,,20\n") == EXPECTED
    assert read(tmp_path, "e,E\n1,2\n", ["E", "e"]) == [[2, 1]]
    assert read(tmp_path, "E\n1,5\n2,25\n", ["E"]) == [[1.5], [2.25]]


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Lisez-moi"])
    sheet = book.create_sheet("essais")
    for row in (["Titre"], [], ["durée", "F"], [-0.25, "1 234,5"], [], [0.03, 20]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert uq.read_table(tmp_path / "t.xlsx", ["F", "durée"]).to_numpy().tolist() == EXPECTED
    book.copy_worksheet(sheet)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(uq.InputError, match="t.xlsx#essais"):
        uq.read_table(tmp_path / "t.xlsx", ["F"])
    assert len(uq.read_table(tmp_path / "t.xlsx#essais")) == 2


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("F;durée\n1,234;2\n", "row 2, column 'F': '1,234' is ambiguous"),
        ("F;durée\n1.234;2,5\n", "row 2, column 'F': '1.234' is ambiguous"),
        ("F,durée\n1,2\n3,\n", "row 3, column 'durée': the cell is empty"),
        ("F,durée\n1,2\n\nn/a,4\n", "row 4, column 'F': 'n/a'"),
        ("F,durée\n1,2\n#N/A,4\n", "row 3, column 'F': '#N/A'"),
        ("F,durée\nnan,nan\n1,2\n", "row 2, column 'F': 'nan'"),
        ("F,durée\n1,2\n1,5,2,5\n", "row 3: 4 cells"),
        ('F,durée,note\n1,2,"open\n3,4,x\n5,6,y\n', "row 2: a quote is not closed"),
        ("F,F,durée\n1,2,3\n", "all match 'F'"),
        ("F,duree\n1,2\n", "Did you mean 'duree'"),
        ("1,2\n3,4\n", "no row of column names"),
        ("", "no row of column names"),
        (b"PK\x03\x04junk", "not a readable xlsx"),
    ],
)
def test_doubt_is_an_error_with_its_place(tmp_path, content, words):
    with pytest.raises(uq.InputError, match=words):
        read(tmp_path, content)


def test_ambiguity_is_settled_by_other_cells_or_by_the_user(tmp_path):
    assert read(tmp_path, "F;durée\n1,234;2,5\n") == [[1.234, 2.5]]
    assert read(tmp_path, "F;durée\n1,234;2\n", decimal=".") == [[1234, 2]]
    assert read(tmp_path, "F;durée\n1,234;2\n", decimal=",") == [[1.234, 2]]


def test_a_row_that_is_commented_out_is_mentioned(tmp_path):
    with pytest.warns(UserWarning, match="from row 3"):
        assert len(read(tmp_path, "F,durée\n1,2\n#3,4\n5,6\n")) == 2


def test_a_gap_in_a_lone_column_is_mentioned(tmp_path):
    with pytest.warns(UserWarning, match="from row 3"):
        assert read(tmp_path, "E\n1\n\n2\n", ["E"]) == [[1], [2]]


def test_a_header_that_starts_like_a_comment(tmp_path):
    assert read(tmp_path, "#,F,durée,note\n1,1234.5,-0.25,ok\n2,20,0.03,ok\n") == EXPECTED


def test_oversized_files_are_refused(tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(reading.LARGEST_FILE + 1)
    with pytest.raises(uq.InputError, match="the limit is 200 MB"):
        uq.read_table(tmp_path / "big.csv")


@given(st.floats(-1e12, 1e12), st.sampled_from(["", " ", "\u00a0", "."]))
def test_french_numbers(value, grouping):
    text = f"{value:,.4f}".translate({ord(","): grouping, ord("."): ","})
    assert table.Table("t", ["x"], [(2, [text])], ";").numbers(["x"])[0, 0] == float(f"{value:.4f}")


def test_written_text_is_never_a_formula_and_reads_back(tmp_path):
    text = writing.csv_text(["=cmd()", "note"], [[-1.5, "@SUM(A1)"], [np.float64(0.1), "a;+b"]])
    assert list(csv.reader(io.StringIO(text))) == [["'=cmd()", "note"], ["-1.5", "'@SUM(A1)"], ["0.1", "a;'+b"]]
    assert read(tmp_path, text, ["=cmd()"]) == [[-1.5], [0.1]]


def test_a_column_of_text_is_not_left_out_in_silence(tmp_path):
    (tmp_path / "t.csv").write_text("F,E\n1,n/a\n2,n/a\n3,5\n")
    with pytest.warns(UserWarning, match=r"not read: \['E'\]"):
        assert list(uq.read_table(tmp_path / "t.csv")) == ["F"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("E (MPa)\n210 000\n208 500\n", [210_000, 208_500]),
        ("F (N)  E (MPa)\n1 2\n3 4\n", [2, 4]),
        ('E,note\n1,"first, then\nsecond, last"\n2,\n', [1, 2]),
    ],
)
def test_units_and_remarks_do_not_split_columns(tmp_path, text, expected):
    (tmp_path / "t.txt").write_text(text)
    assert uq.read_table(tmp_path / "t.txt", ["E"])["E"].tolist() == expected


@pytest.mark.parametrize("text", ['E,ids\n"30,000","1,2"\n', "E;F\n30.000;1\n1.234.567;2\n", "E MPa\n210 000\n"])
def test_thousands_are_never_taken_for_units(tmp_path, text):
    (tmp_path / "t.txt").write_text(text)
    with pytest.raises(uq.InputError, match="thousands"):
        uq.read_table(tmp_path / "t.txt", ["E"])


def test_a_workbook_row_with_numbers_is_never_a_comment(tmp_path):
    book = openpyxl.Workbook()
    for row in (["#", "E", "day"], ["a", 1, "01.03.2024"], ["#15 retest", 2], ["# a remark"], ["! check", 3]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(UserWarning, match="skipped, from row 4|are text"):
        assert uq.read_table(tmp_path / "t.xlsx").to_dict("list") == {"E": [1, 2, 3]}


def test_an_open_quote_cannot_swallow_short_rows_and_padded_numbers_are_not_thousands(tmp_path):
    (tmp_path / "t.txt").write_text('x,y,note\n1,2\n2,3,"coarse mesh\n3,4\n')
    with pytest.raises(uq.InputError, match="row 3: a quote is not closed"):
        uq.read_table(tmp_path / "t.txt", ["x", "y"])
    (tmp_path / "t.txt").write_text("run heading y\n1 045 2.5\n")
    assert uq.read_table(tmp_path / "t.txt", ["heading", "y"]).to_numpy().tolist() == [[45, 2.5]]


SPECIMENS = [350, 360, 355, 351]


@pytest.mark.parametrize("labels", [("1", "2", "3", "4"), ("S1", "S2", "S3", "S4"), ("A", "B", "C", "D")])
@pytest.mark.parametrize(
    "footer",
    [
        "Mean,354\nStd,4.546",
        "Keskiarvo,354\nKeskihajonta,4.55",
        "Jumla,1416",
        "ค่าสูงสุด,360",
        ",1416",
        "Stats,\nMoy.,353",
    ],
)
def test_totals_and_means_are_left_out_in_any_language(tmp_path, labels, footer):
    text = "specimen,fy\n" + "".join(f"{label},{fy}\n" for label, fy in zip(labels, SPECIMENS)) + footer
    with pytest.warns(UserWarning, match="totals, means or the like"):
        assert np.ravel(read(tmp_path, text, ["fy"])).tolist() == SPECIMENS


@pytest.mark.parametrize(
    "text",
    [
        "part,fy\nnorth,350\nsouth,360\neast,355\nwest,351\nYhteensä,1416",
        "n,fy\n1,350\n2,360\nZwischensumme,710\n3,355\n4,351\nZwischensumme,706\nAlles,1416",
        "n,fy\nMean,354\n1,350\n2,360\n3,355\n4,351",
        "n fy\n1 350\n2 360\n3 355\n4 351\nStandard deviation 4.546",
    ],
)
def test_totals_among_names_between_sections_and_on_top(tmp_path, text):
    with pytest.warns(UserWarning, match="totals, means or the like|skipped, from row 6"):
        assert np.ravel(read(tmp_path, text, ["fy"])).tolist() == SPECIMENS


@pytest.mark.filterwarnings("ignore:.*labelled unlike")
@pytest.mark.parametrize(
    "text",
    [
        "n,fy\n1,350\n2,360\n3,355\n4,355",
        "n,fy\n1,350\n2,360\n3,355\n3b,355",
        "n,fy\n1,350\n2,360\n3,355\nretest,357",
        "who,fy\nnorth,350\nsouth,360\neast,355\nwest,355",
        "case,fy\nmin,300\nmean,350\nnominal,360\nmax,420",
    ],
)
def test_data_that_resemble_a_summary_are_kept(tmp_path, text):
    assert len(read(tmp_path, text, ["fy"])) == 4


@pytest.mark.filterwarnings("ignore:.*labelled unlike")
@pytest.mark.parametrize(
    "text",
    [
        "n,fy,E\nsteel,10,100\nalu,20,200\nbrass,30,300",
        "n,fy,E\nlow,1.25,10.5\nhigh,3.75,31.5\nnominal,2.50,21.0",
        "n,fy\nmin,1\nnominal,2\nmax,3",
        "n,fy\nAnna,1.2\nBob,2.3\nEve,1.7\nMax,2.3",
        "n,fy\nS1,10\nS2,12\nS3,11\ncontrol,11\nS4,15",
        "n,fy\nS1,10.2\nS2,12.1\nS3,11.7\nblank,3",
        "n,fy\n1,10\n2,12\n,11\n4,15",
        "n,fy\n1,5\n2,5\n3,5\nspare,5",
        "n,fy\nNone,1.1\nNone,2.5\nNone,3.2\nzinc,3.2",
    ],
)
def test_a_row_that_matches_a_statistic_by_chance_or_by_design_is_kept(tmp_path, text):
    assert len(read(tmp_path, text, ["fy"])) == text.count("\n")


@pytest.mark.parametrize(
    "text",
    [
        "fy,remark\n350,\n360,\n355,\n351,\n1416,Total",
        "n,fy\nS1,350\nS2,360\nS3,355\nS4,351\nMean (n=4),354",
        "n,fy,share\nnorth,350,1\nsouth,360,2\neast,355,4\nwest,351,3\nTotal,1416,77",
    ],
)
def test_totals_labelled_on_the_right_or_with_a_remark_or_beside_other_figures(tmp_path, text):
    with pytest.warns(UserWarning, match="totals, means or the like"):
        assert np.ravel(read(tmp_path, text, ["fy"])).tolist() == SPECIMENS


def test_a_last_row_that_may_be_a_total_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="row 5 .* read as data"):
        read(tmp_path, "n,x\nalpha,1.5\nbeta,2.5\ngamma,4.1\nYhteensä,8.1", ["x"])


@pytest.mark.parametrize("row", ["5 6 not valid", "5 see lab note"])
def test_a_user_s_row_with_words_in_it_is_refused(tmp_path, row):
    with pytest.raises(uq.InputError, match="row 4"):
        read(tmp_path, f"x y\n1 2\n3 4\n{row}\n7 8\n", ["y"])


def test_a_user_s_table_among_prose_and_two_runs_in_one_file(tmp_path):
    with pytest.warns(UserWarning, match="other text were skipped, from row 5"):
        assert read(tmp_path, f"{CLEAN}\nMeasured on bench two\n") == EXPECTED
    with pytest.raises(uq.InputError, match="2 tables or runs"):
        read(tmp_path, "t F\n0 1\n1 2\nt F\n0 3\n1 4\n", ["F"])
    with pytest.raises(uq.InputError, match="row 3, column 'F'"):
        read(tmp_path, "F,durée\n1,2\nlost,lost\n3,4\n")


@pytest.mark.parametrize(
    ("written", "expected", "same"),
    [("mPa", "MPa", False), ("s", "S", False), ("Mpa", "MPa", True), ("KN", "kN", True), ("µm", "μm", True)],
)
def test_units_keep_their_case(written, expected, same):
    columns = table.Table("t", [f"p ({written})"], [(2, ["1"])], ",")
    columns.compare_units({"p": expected})
    assert bool(columns.notes) != same


def test_a_bracket_is_a_unit_only_when_it_is_one(tmp_path):
    (tmp_path / "t.csv").write_text("v(out),s (max),E(kgf/mm2),q [per head]\n1,2,3,4\n")
    assert uq.read_table(tmp_path / "t.csv", ["v(out)", "s", "E", "q"]).attrs["units"] == {
        "E": "kgf/mm2",
        "q": "per head",
    }


def test_a_unit_in_full_width_brackets(tmp_path):
    (tmp_path / "t.csv").write_text("n,s\uff08MPa\uff09\n1,2\n", encoding="utf-8")
    assert uq.read_table(tmp_path / "t.csv", ["s"]).attrs["units"] == {"s": "MPa"}


def test_zeros_that_stand_for_formulas_never_computed_are_refused(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["F", "twice", "less"])
        for row in (1, 2):
            sheet.write_row(row, 0, [row, f"=2*A{row + 1}"])
            sheet.write_formula(row, 2, f"=A{row + 1}-1", None, row - 1)
    assert uq.read_table(tmp_path / "t.xlsx", ["less"])["less"].tolist() == [0, 1]
    with pytest.raises(uq.InputError, match="no saved value"):
        uq.read_table(tmp_path / "t.xlsx", ["twice"])


@pytest.mark.parametrize(
    "text", ["name,x\na,\nb,2\nc,3\n", "x,name\n,a\n2,b\n3,c\n", "name;x\na;n/a\nb;\nc;2,5\nd;3\n"]
)
def test_a_column_that_begins_with_a_gap_is_found(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(uq.InputError, match="row 2, column 'x'"), warnings.catch_warnings(action="ignore"):
        uq.read_table(tmp_path / "a.csv")
