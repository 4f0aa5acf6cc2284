"""Fields: the files that hold them, and meshes that differ from run to run."""

import os
import re
import shutil
import subprocess
import sys
import warnings

import meshio
import numpy as np
import pandas as pd
import pytest
import pyvista as pv
from support import STRESS, needs, pipeline, read_field as read, uniforms, warns, write

import surrogate_uq as uq
from surrogate_uq.simulators.curves.curve import Curve
from surrogate_uq.simulators.curves.reductions import reduced
from surrogate_uq.simulators.meshes.mesh import Mesh
from surrogate_uq.simulators.meshes.reference import FieldGrid


def bar(*x):
    """Bricks of unit section between these positions, with s = x at the nodes."""
    grid = pv.RectilinearGrid(np.array(x, float), [0.0, 1], [0.0, 1]).cast_to_unstructured_grid()
    grid["s"] = grid.points[:, 0]
    return grid


def field_on(grid, values):
    mesh = Mesh.of(grid, len(values) == grid.n_points)
    return Curve(np.asarray(values, float), None, mesh.topology, mesh.geometry)


def test_pieces_blocks_and_zones_are_one_field(tmp_path):
    bar(0, 1).save(tmp_path / "a.vtu")
    bar(1, 2, 4).save(tmp_path / "b.vtu")
    pv.MultiBlock([bar(0, 1), pv.MultiBlock([bar(1, 2, 4), pv.Sphere()])]).save(tmp_path / "all.vtm")
    write(
        tmp_path,
        """<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="0">
        <PPointData><PDataArray type="Float64" Name="s"/></PPointData>
        <PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>
        <Piece Source="a.vtu"/><Piece Source="b.vtu"/></PUnstructuredGrid></VTKFile>""",
        "all.pvtu",
    )
    for name in ("all.vtm", "all.pvtu"):
        assert [reduced(read(tmp_path, name), how) for how in ("min", "max", "mean")] == pytest.approx([0, 4, 2])
    (tmp_path / "b.vtu").unlink()
    assert "cannot be read" in read(tmp_path, "all.pvtu")


def tecplot_zone(value, time):
    return f"ZONE NODES=3, ELEMENTS=1, DATAPACKING=POINT, ZONETYPE=FETRIANGLE{time}\n0 0 {value}\n1 0 0\n0 1 0\n1 2 3\n"


def test_a_file_with_several_times_gives_the_last_or_the_step(tmp_path):
    grid, frames = bar(0, 1), []
    for k, peak in enumerate((9, 7, 5)):
        grid["s"] = peak * grid.points[:, 0]
        grid.save(tmp_path / f"{k}.vtu")
        frames.append(f'<DataSet timestep="{k}" file="{k}.vtu"/>')
    write(tmp_path, f'<VTKFile type="Collection"><Collection>{"".join(frames)}</Collection></VTKFile>', "t.pvd")
    zones = [tecplot_zone(peak, f", STRANDID=1, SOLUTIONTIME={k}") for k, peak in enumerate((9, 7, 5))]
    write(tmp_path, 'VARIABLES = "X", "Y", "s"\n' + "".join(zones), "t.dat")
    tetrahedron = np.vstack([np.zeros(3), np.eye(3)]), [("tetra", np.array([[0, 1, 2, 3]]))]
    meshio.write(tmp_path / "t.e", meshio.Mesh(*tetrahedron, point_data={"s": np.arange(4.0) * 3}))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import netCDF4
    with netCDF4.Dataset(tmp_path / "t.e", "a") as file:
        for k, peak in ((1, 7), (2, 5)):
            file["time_whole"][k], file["vals_nod_var1"][k] = k, [0, 1, 2, peak]
    shutil.copy(tmp_path / "t.e", tmp_path / "standard.exo")
    with netCDF4.Dataset(tmp_path / "standard.exo", "a") as file:  # as the Exodus library itself writes them
        file.file_size = np.int32(1)
        for axis, column in zip("xyz", tetrahedron[0].T):
            file.createVariable(f"coord{axis}", "f8", "num_nodes")[:] = column
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        with meshio.xdmf.TimeSeriesWriter("t.xdmf") as series:
            series.write_points_cells(*tetrahedron)
            for k, peak in enumerate((9, 7, 5)):
                series.write_data(k, point_data={"s": np.array([0.0, 1, 2, peak])})
    for name in ("t.pvd", "t.dat", "t.e", "standard.exo", "t.xdmf"):
        found = [read(tmp_path, name, **entry) for entry in ({}, {"step": "first"}, {"step": 2}, {"step": -2})]
        assert [field if isinstance(field, str) else field.values.max() for field in found] == [5, 9, 7, 7], name
        assert "no step 4" in read(tmp_path, name, step=4)


def test_formats_that_only_meshio_reads(tmp_path):
    mesh = meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])], point_data={"s": np.array([1.0, 2, 6])})
    meshio.write(tmp_path / "a.msh", mesh, "gmsh22")
    meshio.write(tmp_path / "a.xdmf", mesh)
    meshio.write(tmp_path / "a.med", mesh)
    meshio.write(tmp_path / "a.ply", meshio.Mesh(mesh.points, [("triangle", np.int32([[0, 1, 2]]))], mesh.point_data))
    for name in ("a.msh", "a.xdmf", "a.med", "a.ply"):
        assert reduced(read(tmp_path, name), "mean") == pytest.approx(3)


@pytest.mark.parametrize("stored", [STRESS.ravel(), STRESS[[0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]]])
def test_a_tensor_needs_a_component(tmp_path, stored):
    grid = bar(0, 1)
    grid["s"] = np.tile(stored, (8, 1))
    grid.save(tmp_path / "a.vtu")
    low, middle, high = np.sort(np.roots(np.poly(STRESS)))
    mises = np.sqrt(((high - middle) ** 2 + (middle - low) ** 2 + (high - low) ** 2) / 2)
    expected = {"mises": mises, "tresca": high - low, "max_principal": high, "min_principal": low, "zx": 20, 1: 50}
    for component, value in expected.items():
        assert read(tmp_path, "a.vtu", component=component).values == pytest.approx(value)
    assert '"mises"' in read(tmp_path, "a.vtu")


def test_a_name_on_both_points_and_cells_needs_a_location(tmp_path):
    grid = bar(0, 1, 4)
    grid.cell_data["s"] = [10.0, 20]
    grid.save(tmp_path / "a.vtu")
    assert "location" in read(tmp_path, "a.vtu")
    assert [reduced(read(tmp_path, "a.vtu", location=place), "mean") for place in ("points", "cells")] == pytest.approx(
        [2, 17.5]
    )


def test_polyhedra_are_read_weighed_and_written(tmp_path):
    faces = [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]]
    stream = [17, 4, *np.ravel([[3, *face] for face in faces]), 4, 1, 2, 3, 4]
    points = np.vstack([np.zeros(3), np.eye(3), np.ones(3)])
    grid = pv.UnstructuredGrid(stream, [pv.CellType.POLYHEDRON, pv.CellType.TETRA], points)
    grid.cell_data["s"] = [3.0, 6]
    grid.save(tmp_path / "a.vtu")
    field = read(tmp_path, "a.vtu")
    assert field.unpacked_mesh.volumes == pytest.approx([1 / 6, 1 / 3]) and reduced(field, "mean") == pytest.approx(5)
    field.unpacked_mesh.write(tmp_path / "b.vtu", {"s": field.values})
    assert read(tmp_path, "b.vtu") == field


def test_a_damaged_file_fails_its_run_and_nothing_else(tmp_path):
    bar(*range(300)).save(tmp_path / "a.vtu")
    whole = (tmp_path / "a.vtu").read_bytes()
    for name, content in (("b.vtu", whole[: len(whole) // 2]), ("b.e", whole), ("b.frd", b"    1C\n"), ("b.vtk", b"")):
        (tmp_path / name).write_bytes(content)
        assert name in read(tmp_path, name)
    assert read(tmp_path, "a.vtu").values.max() == 299


def test_nodes_that_move_or_are_renumbered_are_the_same_nodes():
    reference = bar(0, 1, 2, 3)
    grid = FieldGrid.on(field_on(reference, reference["s"]))
    moved = field_on(bar(0, 1.2, 2.1, 3.5), reference["s"])
    order = np.random.default_rng(0).permutation(reference.n_points)
    cells = np.argsort(order)[reference.cells_dict[pv.CellType.VOXEL]]
    renumbered = field_on(
        pv.UnstructuredGrid({pv.CellType.VOXEL: cells}, reference.points[order]), reference["s"][order]
    )
    for field in (moved, renumbered):
        assert grid.sampled(field).tolist() == reference["s"].tolist()
    assert grid.transfer_error([moved, renumbered]) is None


REMESHED = """
import sys, numpy as np
a, length = map(float, sys.argv[1:])
n = 30 + int(1000 * a) % 17
x = length * np.linspace(0, 1, n) ** 2
with open("bar.vtk", "w") as file:
    print(f"# vtk DataFile Version 4.2\\nbar\\nASCII\\nDATASET RECTILINEAR_GRID\\nDIMENSIONS {n} 1 1", file=file)
    print(f"X_COORDINATES {n} double", *x, "Y_COORDINATES 1 double 0 Z_COORDINATES 1 double 0", file=file)
    print(f"POINT_DATA {n} SCALARS s double\\nLOOKUP_TABLE default", *(a * (x / length) ** 2), file=file)
"""
STUDY = """
inputs.a = {{ law = "uniform", low = 1, high = 2 }}
inputs.length = {{ law = "uniform", low = 3, high = 4 }}
simulator.command = ["{python}", "bar.py", "{{{{ a }}}}", "{{{{ length }}}}"]
outputs.s = {{ file = "bar.vtk", field = "s" }}
outputs.peak = {{ curve = "s", reduce = "max" }}
outputs.usual = {{ curve = "s", reduce = "mean" }}
design.runs = 10
surrogates.candidates = ["linear"]
propagation.n = 1024
sensitivity.n = 256
"""


@pytest.mark.long
def test_a_mesh_made_anew_is_interpolated_and_a_field_that_cannot_be_written_costs_nothing(tmp_path):
    write(tmp_path, REMESHED, "bar.py")
    study = write(tmp_path, STUDY.format(python=sys.executable))
    result = uq.run_study(study)
    assert result.runs["failed"] == 0 and warns(result, "mesh_interpolated")
    assert result.outputs["peak"]["propagation"].mean.estimate == pytest.approx(1.5, abs=1e-3)
    assert result.outputs["usual"]["propagation"].mean.estimate == pytest.approx(0.5, abs=2e-3)
    maps = pv.read(result.folder / "fields/s.vtu")
    assert maps["mean"] == pytest.approx(1.5 * (maps.points[:, 0] / maps.bounds[1]) ** 2, abs=3e-3)
    assert uq.load(result.folder / "surrogates/s.zip").weights_ == pytest.approx(result.surrogates["s"].weights_)
    shutil.rmtree(result.folder / "fields")
    (result.folder / "fields").touch()
    assert warns(uq.run_study(study), "field_not_written") and "peak" in uq.load_results(result.folder)["outputs"]


def test_overall_indices_are_weighted_by_volume():
    inputs = uniforms(2)
    X = uq.maximin_lhs(inputs, 12, rng=0)
    field = uq.FieldSurrogate(uq.Linear(), weights=[1, 1, 1, 9]).fit(X, X[:, [0, 0, 0, 1]])
    assert uq.sobol(field, inputs, rng=0).first_order["x2"].estimate == pytest.approx(0.75, abs=0.01)


def foam_file(kind, name, body):
    return f"FoamFile {{ version 2.0; format ascii; class {kind}; object {name}; }}\n{body}\n"


def test_an_openfoam_case(tmp_path):
    points = " ".join(f"({x} {y} {z})" for x in (0, 1, 4) for y in (0, 1) for z in (0, 1))
    sides = [(0, 1, 5, 4)[::-1], (2, 3, 7, 6), (0, 2, 6, 4), (1, 3, 7, 5)[::-1]]
    faces = [(4, 6, 7, 5), (0, 1, 3, 2), *sides, *(tuple(k + 4 for k in side) for side in sides), (8, 10, 11, 9)]
    files = {
        "system/controlDict": (
            "dictionary",
            "startTime 0; endTime 20; deltaT 1; writeControl timeStep; writeInterval 5;",
        ),
        "constant/polyMesh/points": ("vectorField", f"12({points})"),
        "constant/polyMesh/faces": ("faceList", f"11({' '.join('4(%d %d %d %d)' % face for face in faces)})"),  # noqa: UP031
        "constant/polyMesh/owner": ("labelList", "11(0 0 0 0 0 0 1 1 1 1 1)"),
        "constant/polyMesh/neighbour": ("labelList", "1(1)"),
        "constant/polyMesh/boundary": ("polyBoundaryMesh", "1(walls { type wall; nFaces 10; startFace 1; })"),
    }
    for time in (0, 5, 20):
        values = f"internalField nonuniform List<scalar> 2({time} {2 * time});"
        walls = "boundaryField { walls { type fixedValue; value uniform 999; } }"
        files[f"{time}/T"] = "volScalarField", f"dimensions [0 0 0 1 0 0 0]; {values} {walls}"
    triangle = "(50 30 20 -20 -10 10)"
    for name, values in (("R", f"uniform {triangle}"), ("S", f"nonuniform List<symmTensor> 2({triangle} {triangle})")):
        body = f"internalField {values}; boundaryField {{ walls {{ type zeroGradient; }} }}"
        files[f"20/{name}"] = "volSymmTensorField", f"dimensions [0 2 -2 0 0 0 0]; {body}"
    for path, (kind, body) in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        write(tmp_path, foam_file(kind, path.rpartition("/")[2], body), path)
    assert reduced(read(tmp_path, "case.foam", "T"), "mean") == pytest.approx(35)
    assert read(tmp_path, ".", "T", step="first").values.tolist() == [5, 10]
    for name in "RS":
        assert [read(tmp_path, ".", name, component=pair).values[0] for pair in ("yy", "xz", "yz")] == [-20, 20, -10]
    os.utime(tmp_path / "20/T", (0, 0))
    (tmp_path / ".started").touch()
    assert "stale" in read(tmp_path, "case.foam", "T")
    for name in ("constant", "20"):  # decomposed, and reconstructed without T
        shutil.copytree(tmp_path / name, tmp_path / "processor0" / name, copy_function=shutil.copy)
    (tmp_path / "20/T").unlink()
    assert read(tmp_path, "case.foam", "T").values.tolist() == [20, 40]
    (tmp_path / "processors2/30").mkdir(parents=True)
    assert "reconstructPar" in read(tmp_path, "case.foam", "T")


def cantilever(folder, binary, *steps):
    """Four unit bricks in a row, through CalculiX. Returns the tip's first node's z displacement in each step."""
    corners = [(i, j, k) for i in range(5) for j in (0, 1) for k in (0, 1)]
    nodes = [f"{n + 1}, {i}, {j}, {k}" for n, (i, j, k) in enumerate(corners)]
    bricks = [f"{i + 1}, " + ", ".join(str(4 * i + n) for n in (1, 5, 7, 3, 2, 6, 8, 4)) for i in range(4)]
    lines = ["*NODE, NSET=ALL", *nodes, "*ELEMENT, TYPE=C3D8, ELSET=E", *bricks]
    for name, span in (("ROOT", "1, 4"), ("END", "13, 20"), ("TIP", "17, 20")):
        lines += [f"*NSET, NSET={name}, GENERATE", span]
    lines += ["*MATERIAL, NAME=M", "*ELASTIC", "1000, 0.3", "*DENSITY", "1"]
    lines += ["*SOLID SECTION, ELSET=E, MATERIAL=M", "*BOUNDARY", "ROOT, 1, 3"]
    for procedure, where in steps:
        request = f"*NODE {'OUTPUT' if binary else 'FILE'}, NSET={where}"
        lines += ["*STEP", procedure, request, "U", "*NODE PRINT, NSET=TIP", "U", "*END STEP"]
    write(folder, "\n".join(lines) + "\n", "job.inp")
    subprocess.run(["ccx", "job"], cwd=folder, check=True, capture_output=True)
    return [float(z) for z in re.findall(r"displacements.*\s+17 +\S+ +\S+ +(\S+)", (folder / "job.dat").read_text())]


PULL = "*STATIC\n*CLOAD\nTIP, 3, 1"


@needs("ccx")
@pytest.mark.parametrize("binary", [False, True])
def test_calculix_steps_are_in_the_file_s_order_even_at_equal_frequencies(tmp_path, binary):
    printed = cantilever(tmp_path, binary, (PULL, "ALL"), ("*FREQUENCY\n3", "ALL"))
    found = [read(tmp_path, "job.frd", "DISP", component="z", step=step).values[16] for step in (1, 2, 3, "last")]
    assert found == pytest.approx(printed, rel=1e-4)


@needs("ccx")
@pytest.mark.parametrize("binary", [False, True])
def test_a_calculix_result_on_a_node_set_has_no_zeros_elsewhere(tmp_path, binary):
    tip = cantilever(tmp_path, binary, (PULL, "END"), (PULL, "TIP"))[-1]
    brick, face = (read(tmp_path, "job.frd", "DISP", component="z", step=step) for step in (1, 2))
    assert (
        len(brick.values) == 8
        and brick.values.min() > tip / 2
        and brick.unpacked_mesh.volumes.sum() == pytest.approx(1)
    )
    assert [reduced(face, how) for how in ("min", "mean")] == pytest.approx([tip, tip], rel=1e-4)


@needs("ccx")
@pytest.mark.long
def test_the_stress_around_a_hole_follows_kirsch(tmp_path, no_report):
    """A hole of a tenth of the width: a factor of 3 in an infinite plate, and a little more in this one."""
    small = ("mean = 10, std = 1, truncate = [5, 15]", "mean = 5, std = 0.3")
    few = ("runs = 30", 'runs = 12\n[surrogates]\ncandidates = ["kriging"]')
    result = uq.run_study(pipeline("holed_plate", tmp_path, small, few, until="[[failure]]"))
    runs = pd.read_csv(result.folder / "runs.csv")
    assert list(runs.peak * runs.width * runs.thickness / runs.force) == pytest.approx([3.06] * 12, rel=0.025)
    assert result.runs["failed"] == 0 and not warns(result, "mesh_interpolated")
    maps = pv.read(result.folder / "fields/stress.vtu")
    assert maps["mean"].max() == pytest.approx(result.outputs["peak"]["propagation"].mean.estimate, rel=0.005)
    assert maps.points[maps["mean"].argmax(), 0] == pytest.approx(0, abs=1e-6)


@needs("ccx")
def test_a_calculix_stress_is_a_tensor_in_its_known_order(tmp_path):
    cantilever(tmp_path, False, (f"{PULL}\n*EL FILE\nS", "ALL"))
    along, across, mises = (read(tmp_path, "job.frd", "STRESS", component=name) for name in ("xz", "yz", "mises"))
    assert reduced(along, "mean") == pytest.approx(4, rel=0.02)  # the load at the tip, over an area of 1
    assert reduced(across, "mean") == pytest.approx(0, abs=1e-3) and mises.values.min() > 1
