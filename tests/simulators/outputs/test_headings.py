"""Tables that share their titles, and Nastran's printed output."""

# ruff: noqa: E501

import pytest
from support import read_output

import surrogate_uq as uq
from surrogate_uq.simulators.outputs.readers import Reader


def read(folder, text, column, reduce="max_abs", **entry):
    (folder / "job.out").write_text(text)
    reduction = {} if "along" in entry else {"reduce": reduce}
    return read_output(folder, "column", file="job.out", column=column, **reduction, **entry)


def table(heading, first, value):
    return f"{heading}\n node   x      y\n" + "".join(f" {k:4} {value:6.1f}  0.0\n" for k in (first, first + 1))


@pytest.mark.parametrize("first", [1, 3], ids=["same nodes", "other nodes"])
@pytest.mark.parametrize("style", ["\n{}\n", "{}\n-----------------", "# {}", "\n  {} for step 1"])
def test_headings_tell_tables_apart(tmp_path, style, first):
    text = table(style.format("Displacements"), 1, 2) + table(style.format("Reaction forces"), first, 900)
    for step in ({}, {"step": "all"}, {"step": "last"}):
        assert "different headings" in read(tmp_path, text, "x", **step)
    assert read(tmp_path, text, "x", under="displacements") == 2
    assert read(tmp_path, text, 2, under="REACTION FORCES") == 900
    assert "Displacements" in read(tmp_path, text, "x", under="Stresses")
    with pytest.raises(uq.InputError):
        uq.read_table(tmp_path / "job.out", ["x"])


def test_a_numbered_step_still_chooses_and_says_which(tmp_path):
    (tmp_path / "job.out").write_text(table("\nMOVES", 1, 2) + table("\nFORCES", 1, 900))
    reader = Reader.checked("column", {"file": "job.out", "column": "x", "reduce": "max", "step": 2}, tmp_path)
    readings = reader.read(tmp_path)
    assert readings[reader.signature] == 900 and "FORCES" in reader.remarks(readings)[1][0]


def test_steps_pages_and_messages_are_no_other_heading(tmp_path):
    steps = table("\nLoad case: wind", 1, 2) + table("\nLoad case: snow", 1, 5)
    assert [read(tmp_path, steps, "x", step=step) for step in ("first", "last", "all")] == [2, 5, 5]
    numbered = "".join(table(f"\nStep {k}", 1, k) for k in (1, 12))
    assert read(tmp_path, numbered, "x", under="step 1") == 1
    pages = table("ACME SOLVER\n\nSTRESSES", 1, 2) + table("\nACME SOLVER", 3, 7) + table("\nWriting the file.", 5, 4)
    assert read(tmp_path, pages, "x") == read(tmp_path, pages + table("\nSTRAINS", 1, 9), "x", under="stresses") == 7


def page(heading, body, subcase=1, above=""):
    spaced = " ".join(heading)
    return f"1    BRACKET{'PAGE     1':>100}\n\n0{f'SUBCASE {subcase}':>110}\n{above}\n{spaced:^130}\n \n{body}\n"


def points(*rows, first="POINT ID."):
    titles = f"{first:>15}   TYPE          T1             T2             T3\n"
    return titles + "\n".join(f"{key:>14}      G     {x:13.6E}   0.0           {-x:13.6E}" for key, x in rows)


SHELLS = """\
    ELEMENT              FIBER            STRESSES IN ELEMENT COORD SYSTEM         PRINCIPAL STRESSES (ZERO SHEAR)
      ID      GRID-ID   DISTANCE        NORMAL-X      NORMAL-Y      SHEAR-XY      ANGLE        MAJOR       VON MISES
0         1    CEN/4  -2.000000E-01   1.000000E+01  2.000000E+01 -3.000000E+01    -5.0000   4.000000E+01  5.000000E+01
                       2.000000E-01   1.100000E+01  0.0          -3.100000E+01   -15.0000   4.100000E+01  5.100000E+01

                   7  -2.000000E-01   1.200000E+01  2.200000E+01 -3.200000E+01     0.0      4.200000E+01  5.200000E+01
                       2.000000E-01   1.300000E+01  2.300000E+01 -3.300000E+01     7.5000   4.300000E+01  5.900000E+01
"""
SOLIDS = """\
0                CORNER        ------CENTER AND CORNER POINT STRESSES---------       DIR.  COSINES       MEAN
  ELEMENT-ID    GRID-ID        NORMAL              SHEAR             PRINCIPAL       -A-  -B-  -C-     PRESSURE    VON MISES
0         3           0GRID CS  8 GP
0                CENTER  X   1.000000E+02  XY  -4.000000E+01   A   7.000000E+02  LX 0.00 0.69-0.72  -3.000000E+02  6.000000E+02
                         Y   2.000000E+02  YZ   5.000000E+01   B  -8.000000E+01  LY 0.00 0.72 0.69
                         Z   3.000000E+02  ZX  -6.000000E+01   C   9.000000E+01  LZ 1.00 0.00 0.00
"""
RODS = """\
       ELEMENT       AXIAL       SAFETY      TORSIONAL     SAFETY       ELEMENT       AXIAL       SAFETY      TORSIONAL
         ID.        STRESS       MARGIN        STRESS      MARGIN         ID.        STRESS       MARGIN        STRESS
             1    1.000000E+03              0.0                               2   -7.000000E+03              2.000000E+00
             3    3.000000E+03              0.0
"""
BARS = """\
  ELEMENT        SA1            SA2           AXIAL          SA-MAX
    ID.          SB1            SB2           STRESS         SB-MAX
0        1   1.000000E+00   2.000000E+00   3.000000E+00   5.000000E+00
             6.000000E+00   7.000000E+00                  1.000000E+01
"""
BAR_FORCES = """\
0    ELEMENT         BEND-MOMENT END-A            BEND-MOMENT END-B             AXIAL
       ID.         PLANE 1       PLANE 2        PLANE 1       PLANE 2           FORCE
            1     1.000000E+00  2.000000E+00   3.000000E+00 -4.000000E+00    5.000000-120
"""
F06 = "".join(
    [
        page("DISPLACEMENT VECTOR", points((1, 1e-5), (2, 2e-5))),
        page("DISPLACEMENT VECTOR", points((3, 3e-5))),
        page("DISPLACEMENT VECTOR", points((1, 8e-5)), subcase=2),
        page("FORCES OF SINGLE-POINT CONSTRAINT", points((4, 120))),
        page("STRESSES IN QUADRILATERAL ELEMENTS (QUAD4)", SHELLS),
        page("STRESSES IN HEXAHEDRON SOLID ELEMENTS (HEXA)", SOLIDS),
        page("STRESSES IN ROD ELEMENTS (CROD)", RODS),
        page("STRESSES IN BAR ELEMENTS (CBAR)", BARS),
        page("FORCES IN BAR ELEMENTS (CBAR)", BAR_FORCES),
    ]
)


@pytest.mark.parametrize(
    ("column", "entry", "value"),
    [
        ("T1", {"under": "DISPLACEMENT VECTOR", "step": "first"}, 3e-5),
        ("T3", {"under": "displacement vector", "step": "all", "reduce": "min"}, -8e-5),
        ("T1", {"under": "SUBCASE 2"}, 8e-5),
        ("T1", {"under": "single-point constraint"}, 120),
        ("VON MISES", {"under": "QUAD4"}, 59),
        ("NORMAL-Y", {"under": "QUAD4", "reduce": "mean"}, 16.25),
        ("ANGLE", {}, 15),
        ("von Mises", {"under": "STRESSES IN", "step": "all"}, 600),
        ("NORMAL-Y", {"under": "HEXA"}, 200),
        ("PRINCIPAL A", {}, 700),
        ("MEAN PRESSURE", {"reduce": "last"}, -300),
        ("AXIAL STRESS", {"under": "CROD", "reduce": "mean"}, -1000),
        ("SA-MAX", {}, 5),
        ("SB-MAX", {}, 10),
        ("BEND-MOMENT END-B PLANE 2", {}, 4),
        ("AXIAL FORCE", {}, 5e-120),
    ],
)
def test_nastran_tables(tmp_path, column, entry, value):
    assert read(tmp_path, F06, column, **entry) == pytest.approx(value, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("text", "column", "entry", "why"),
    [
        (F06, "T1", {"step": "last"}, "'DISPLACEMENT VECTOR', 'FORCES OF SINGLE-POINT CONSTRAINT'"),
        (F06, "T1", {"under": "DISPLACEMENT"}, "holds 2 runs"),
        (F06, "PLANE 1", {}, "could be any of"),
        (F06, "VON MISSES", {"under": "QUAD4"}, "Did you mean"),
        (F06.replace("5.900000E+01", "NaN"), "VON MISES", {"under": "QUAD4"}, "not a finite number"),
        (page("COMPLEX DISPLACEMENT VECTOR", "     (REAL/IMAGINARY)\n" + points((1, 2))), "T1", {}, "complex"),
    ],
    ids=["headings", "subcases", "title", "spelling", "nan", "complex"],
)
def test_what_is_unclear_in_nastran_is_refused(tmp_path, text, column, entry, why):
    assert why in read(tmp_path, text, column, **entry)


def test_a_nastran_history_and_modes(tmp_path):
    def history(point, *rows):
        body = points(*[(f"{t:.6E}", x) for t, x in rows], first="TIME")
        return page("DISPLACEMENT VECTOR", body, above=f"      POINT-ID = {point:9}")

    text = history(5, (0, 1), (1, 2)) + history(5, (2, 4)) + history(55, (0, 9), (1, 9))
    curve = read(tmp_path, text, "T1", along="TIME", under="POINT-ID = 5")
    assert curve.values.tolist() == [1, 2, 4] and curve.positions.tolist() == [0, 1, 2]
    modes = "".join(page(f"REAL EIGENVECTOR NO.    {k}", points((1, k))) for k in (1, 2))
    assert read(tmp_path, modes, "T1", step="last") == 2
