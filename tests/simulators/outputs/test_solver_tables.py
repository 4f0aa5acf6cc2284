"""Tables in the layouts that solvers write. The files are made up."""

import warnings

import numpy as np
import pytest
from support import shell_study, uniforms, warns

import surrogate_uq as uq
from surrogate_uq.simulators.outputs.columns import Wanted, read_column
from surrogate_uq.tables.table import PLAIN


def read(folder, text, along=None, **entry):
    """The output's value, or the reason why the run failed."""
    (folder / "source").write_bytes(text.encode())
    outputs = {"y": {"file": "out", **entry} | ({} if along is None else {"along": along})}
    simulator = uq.Simulator(uq.Command(["cp", f"{folder}/source", "out"], outputs=outputs), uniforms(1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = simulator([[0.5]])[0]
    if np.isnan(found).all():
        return simulator.runs().reason[1]
    return found.tolist() if along is None else (simulator.along.tolist(), found.tolist())


LAYOUTS = {
    "prose around": (
        "Solver 3.1, 4 threads\nreading 2 files\n\n  t   heat\n  0   1.5\n  1   2.5\n  2   4\nDone in 3 s\n"
    ),
    "a message inside": "t heat\n0 1.5\nWARNING: slow\n1 2.5\n*** step halved at t = 1.5, going on\n2 4\n",
    "page breaks": "page 1\n t  heat\n 0   1.5\n 1   2.5\n\fpage 2\n t  heat\n 2     4\n",
    "a header for each row": "t heat\n0 1.5\nt heat\n1 2.5\nt heat\n2 4\n",
    "repeated in a CSV": "t,heat\n0,1.5\n1,2.5\nt,heat\n2,4\n",
    "other tables between": "t heat\n0 1.5\n1 2.5\n\nnode load\n1 90\n2 80\n\nt heat\n2 4\n",
    "other columns later": "t heat\n0 1.5\n1 2.5\nrun 2\nt p heat\n2 9 4\nrun 3\nt p\n3 99\n",
    "a frame": "+---+------+\n| t | heat |\n+===+======+\n| 0 | 1.5  |\n| 1 | 2.5  |\n| 2 | 4    |\n+---+------+\n",
    "box drawing": "┌─┬────┐\n│t│heat│\n├─┼────┤\n│0│1.5 │\n│1│2.5 │\n│2│4   │\n└─┴────┘\n",
    "a rule for each column": "Index   t    heat\n-----   -    ----\n0\t0\t1.5\t\n1\t1\t2.5\t\n2\t2\t4\t\n",
    "quoted": '"a report"\n"t" "heat"\n("t" "heat")\n0 1.5\n1 2.5\n2 4\n',
    "legends": '@ title "x"\n@   xaxis  label "t (ps)"\n@ s0 legend "p"\n@ s1 legend "heat"\n0 9 1.5\n1 9 2.5\n2 9 4\n',
    "numbered comments": "# Column 1: t\n# Column 2: heat (J)\n#\n0 1.5\n1 2.5\n2 4\n",
    "a list of variables": 'TITLE = "x"\nVARIABLES = "t", "heat"\nZONE I=3\n0 1.5\n1 2.5\n2 4\n',
    "units above": "s,J\nt,heat\n0,1.5\n1,2.5\n2,4\n",
    "units below a rule": "  t   heat\n(s)    (J)\n==========\n  0    1.5\n  1    2.5\n  2      4\n",
    "titles with spaces": "% Model: oven\n% t (s)  Peak load (N)  heat (J)\n0  7  1.5\n1  7  2.5\n2  7  4\n",
    "a vector before": "# t\tforce\theat\n0\t(1 2 3)\t1.5\n1\t(1 2 3)\t2.5\n2\t(1 2 3)\t4\n",
    "numbers that touch": "t f heat\n0.0-1.0E+00 1.5\n1.0-2.0E+00 2.5\n2.0-3.0E+00 4\n",
    "written less often": "t,heat,p\n0,1.5,1\n0.5,,1\n1,2.5,1\n1.5\n2,4,1\n",
    "holes in fixed columns": (
        "   t     p   heat\n   0           1.5\n 0.5     3\n   1     3     2.5\n   2             4\n"
    ).replace("   heat", "    heat"),
    "totals": " t   heat\n 0    1.5\n 1    2.5\n 2      4\n\n Grand total   8\n Mittel  2.67\n",
    "a last remark": "t heat\n0 1.5\n1 2.5\n2 4\nElapsed 12.5\n",
    "a message with a word for each column": "t heat\n0 1.5\n1 2.5\nreducing timestep\n2 4\n",
    "a message in a CSV": "t,heat\n0,1.5\n1,2.5\nWarning: slow, halving\n2,4\n",
    "a message with a number": "t heat\n0 1.5\n1 2.5\ndt 9.5\n2 4\n",
    "page heads with numbers": (
        "  t   heat\n  0    1.5\n  1    2.5\n1   OV JOB   MAY  5, 2020  7/13/19  PAGE  2\n\n  t   heat\n  2      4\n"
    ),
    "a remark after a row": "log\n\n t  heat\n 0   1.5\n 1   2.5\n 2     4  limit exceeded here\nend\n",
    "a mark before a row": "log\n\n  t  heat\n  0   1.5\n* 1   2.5\n  2     4\nend\n",
    "declared fields": "#! FIELDS t heat\n#! SET periodic\n0 1.5\n1 2.5\n2 4\n",
    "a caption above a rule": "On  Monday\n------\nt   heat\n------\n0   1.5\n1   2.5\n\nt   heat\n2   4\n",
    "a long log": "step 1 of 2: assembling 10 blocks\n" * 6000 + "t heat\n0 1.5\n1 2.5\n2 4\n",
}


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_same_curve_in_any_layout(tmp_path, layout, ending):
    text = LAYOUTS[layout].replace("\n", ending)
    assert read(tmp_path, text, column="heat", along="t") == ([0, 1, 2], [1.5, 2.5, 4])
    assert read(tmp_path, text, column="heat", reduce="max") == 4


SUMMARY = """
  ******************
  Node Depth Summary
  ******************

  ------------------------------------------------------------
                            Average  Maximum  Time of Max
                              Depth    Depth   Occurrence
  Node          Type         Meters   Meters  days hr:min
  ------------------------------------------------------------
  J1            JUNCTION       0.12     1.50     0  00:20
  J2            JUNCTION       0.15     0.75     0  00:25
  O             OUTFALL        0.10     0.40     0  00:25
"""
REPORT = """Field Report, step 1

   Element Label     Int     S.Max. Prin         S.Mises
                      Pt          @Loc 1          @Loc 1
--------------------------------------------------------
               1       1              3.             {0}
               2       1              4.            640.

  Maximum                             4.            640.
      At Element                       2               2
           Total                      7.            850.
"""
PROBES = "# Probe 0 (0 0 0)\n# Probe 1 (1 0 0)\n# Time  0  1  2\n0.1  5  6  7\n0.2  15  16  17\n"
SIDE_BY_SIDE = "m,C,m,C\nRoom_z,Room,Door_z,Door\n1,20,1,23\n2,30,2,31\n3,47,NaN,NaN\n"


@pytest.mark.parametrize(
    ("text", "entry", "value"),
    [
        (SUMMARY, {"column": "Maximum Depth", "reduce": "max"}, 1.5),
        (SUMMARY, {"column": "Average", "reduce": "min"}, 0.1),
        (REPORT.format(210), {"column": "S.Mises", "reduce": "mean"}, 425),
        (REPORT.format(210), {"column": "S.Max. Prin", "reduce": "max"}, 4),
        (REPORT.format(210) + REPORT.format(700), {"column": "S.Mises", "reduce": "max", "step": "last"}, 700),
        (REPORT.format(700) + REPORT.format(210), {"column": "S.Mises", "reduce": "max", "step": "all"}, 700),
        ("n,s\n1,5\n2,6\n3,8\ntip,99\n", {"column": "s", "reduce": "max"}, 99),
        ("n s\n1 5\n2 6\npage 20\nn s\n3 7\n", {"column": "s", "reduce": "max"}, 7),
        ("Parts\n\nname  s  u\nbolt  1  1\nweb   2  3\ntop cover plate  9  4\n", {"column": "s", "reduce": "max"}, 9),
        ("T,k\n300,1\n400,2\n300,3\n400,4\n", {"column": "k", "reduce": "max"}, 4),
        (PROBES, {"column": 2, "reduce": "last"}, 15),
        ("# Time U\n1 (1 2 3)\n2 (4 5 6)\n", {"column": "U_y", "reduce": "last"}, 5),
        ("# Time forces\n1 ((1 2 3) (4 5 6))\n2 ((7 8 9) (10 11 12))\n", {"column": 6, "reduce": "last"}, 11),
        ("# Time  \t(Fx Fy Fz)\t(Mx My Mz)\n1  \t(1 2 3)\t(4 5 6)\n", {"column": "My", "reduce": "last"}, 5),
        ("# Time (Fx Fy Fz)\n1 (1 2 3)\n2 (4 5 6)\n", {"column": "Fz", "reduce": "last"}, 6),
        ("t,v\n0,[1, 2]\n1,[3, 4]\n", {"column": 3, "reduce": "last"}, 4),
        (" forces for set ALL and time 1.0\n\n  1  2.0  3.0\n  2  4.0  5.0\n", {"column": 3, "reduce": "max"}, 5),
        (SIDE_BY_SIDE, {"column": "Door", "reduce": "last"}, 31),
        ("t v(in) v(out)\n0 1 7\n1 5 8\n", {"column": "V(OUT)", "reduce": "max"}, 8),
        ("t,ROOM:Air [C](Hourly)\n0,19\n1,21\n", {"column": "ROOM:Air", "reduce": "mean"}, 20),
        ("x y z\n0 0 1\n0 1 2\n\n1 0 9\n1 1 4\n", {"column": "z", "reduce": "max"}, 9),
        ("E = 5\nE = 7.5\nE = 1\n", {"regex": r"E = (\S+)", "match": "all", "reduce": "max"}, 7.5),
    ],
)
def test_a_number_from_a_report(tmp_path, text, entry, value):
    assert read(tmp_path, text, **entry) == value


@pytest.mark.parametrize(
    ("text", "entry", "words"),
    [
        ("time\tv\nRun: 1/2\n0\t1\n1\t2\nRun: 2/2\n0\t10\n1\t20\n", {"column": "v"}, "2 runs"),
        ("t v\n0 1\n1 2\n0 10\n1 20\n", {"column": "v"}, "2 runs"),
        ("# k v\n0 1\n1 2\n# k v\n0 10\n1 20\n", {"column": "v"}, "2 runs"),
        (REPORT.format(210) * 2, {"column": "S.Mises"}, "2 runs"),
        ("t v\n0 1\n1 2\n2 3\n0.05 4\n1 5\n", {"column": "v"}, "2 runs"),
        ("n v\n5 1\n2 2\n9 3\nn v\n5 10\n2 20\n9 30\n", {"column": "v"}, "2 runs"),
        ("n v\n5 1\n2 2\nWARNING: distorted\n9 30\n1 4\n", {"column": "v"}, "2 runs"),
        ("t p(kPa)\n0 1\n1 2\nt p(MPa)\n2 3\n", {"column": "p"}, "but in MPa"),
        ("t p\n(s) (kPa)\n0 1\n1 2\n\nt p\n(s) (MPa)\n2 3\n", {"column": "p"}, "but in MPa"),
        ("Parts\n\nn  name  v\n1  bolt  1\n2  web   2\n3  big top cover plate  9\n", {"column": "v"}, "row"),
        (SUMMARY * 2, {"column": "Average"}, "2 runs"),
        ("nodes\n1 2.0 3.0\n2 4.0 5.0\n\nbar stresses\n3 7 8 9\n4 7 8 9\n", {"column": 2}, "different headings"),
        (SUMMARY, {"column": "Depth"}, "all match"),
        ("t v(in)\n0 1\n1 5\n", {"column": "v(out)"}, "unknown column"),
        ("t v(out)\n0 1\n1 5\n", {"column": "v(in)"}, "unknown column"),
        ("t u(1)\n0 1\n1 5\n", {"column": "u(2)"}, "unknown column"),
        ("t,p (mPa)\n0,1\n1,5\n", {"column": "p (MPa)"}, "in mPa, not in MPa"),
        ("step,t,x,v\n1,0.1,1,5\n2,0.2,2.5,6\n3,0.3,4.5,7\n4,0.4,NaN,NaN\n", {"column": "v"}, "not a finite"),
        ("log\n\nt v\n0 1\n1 ******\nend of run\n", {"column": "v"}, "not a finite"),
        ("log\n\nt v w\n0 1 2\n1******** 3\nend of run\n", {"column": "w"}, "row 5"),
        ("t,u,v\n0,1,2\n1,3,4\n2,5", {"column": "v"}, "cut short"),
        ("t  a  b\nc  d\n1  2  3\n9  5\n2  2  3\n8  5\n", {"column": "a"}, "row"),
        ("E = 5\nE = NaN\nE = 1\n", {"regex": r"E = ([\d.]+)", "match": "all"}, "not a finite"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, entry, words):
    assert words in read(tmp_path, text, reduce="max", **entry)


@pytest.mark.parametrize(
    "stamps",
    [
        (" 01/31  23:00:00", " 01/31  24:00:00", " 02/01  02:00:00"),
        ("2023-12-31T23:00:00Z", "2024-01-01T00:00:00Z", "2024-01-01T03:00:00+01:00"),
        ("28.02.2023 23:00", "01.03.2023 00:00", "01.03.2023 02:00"),
        ("JAN-31-2020 11:00 PM", "FEB-01-2020 12:00 AM", "FEB-01-2020 2:00 AM"),
        ("0:00", "1:00", "3:00"),
    ],
)
def test_dates_are_seconds_since_the_first(tmp_path, stamps):
    text = "when,v\n" + "".join(f"{stamp},{k}\n" for k, stamp in enumerate(stamps))
    assert read(tmp_path, text, column="v", along="when") == ([0, 3600, 10800], [0, 1, 2])


def test_a_date_apart_from_its_time_and_dates_that_could_be_read_two_ways(tmp_path):
    text = "Results\n\nDate Time v\n01/13/2020 23:00:00 1\n01/14/2020 01:00:00 2\n"
    assert read(tmp_path, text, column="v", along="Time") == ([0, 7200], [1, 2])
    assert "could come first" in read(tmp_path, "d,v\n01/02/2020,1\n01/03/2020,2\n", column="v", along="d")


@pytest.mark.parametrize(
    ("first", "values", "code"), [("step", [5, 6, 7], "odd_rows"), ("node", [5, 6], "cells_skipped")]
)
def test_text_that_could_be_a_message_or_titles_is_reported(tmp_path, first, values, code):
    (tmp_path / "out").write_text(f"{first} u\n1 5\n2 6\nmesh refined\n3 7\n")
    column = read_column(tmp_path / "out", Wanted("u"), PLAIN)
    assert column.values.tolist() == values
    assert [note.code for note in column.notes] == [code]


def test_every_match_of_a_pattern_is_a_curve(tmp_path):
    text = "Time = 1\nr = 9\nr = 5\nTime = 2\nr = 8\nr = 3\n"
    assert read(tmp_path, text, regex=r"r = (\S+)", match="all", along=r"Time = (\S+)") == ([1, 2], [5, 3])
    assert "several runs" in read(tmp_path, text * 2, regex=r"r = (\S+)", match="all", along=r"Time = (\S+)")


def test_a_study_says_what_it_left_out_and_takes_the_last_of_numbered_files(tmp_path, no_report):
    script = r"""mkdir 900 1000; printf 'n,s (kPa)\n1,9\n' > 900/s.csv
        printf "n,s (kPa)\n1,$1\n2,0\nTotal,$1\n" > 1000/s.csv"""
    outputs = 'y = { file = "*/s.csv", column = "s", reduce = "mean", unit = "MPa" }'
    result = uq.run_study(shell_study(tmp_path, script, outputs=outputs, simulator='keep = "failed"'))
    assert result.outputs["y"]["propagation"].mean.estimate == pytest.approx(0.5, abs=1e-3)
    assert warns(result, "summary_rows", "Total") and warns(result, "unit_differs", "kPa")
