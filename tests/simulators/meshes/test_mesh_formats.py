"""Times, components and tags, in files that are written here from each format's specification."""

import shutil
import struct
import warnings
from functools import partial

import h5py
import meshio
import numpy as np
import pytest
from support import STRESS, read_field as read, uniforms, write

import surrogate_uq as uq
from surrogate_uq.simulators.curves.reductions import reduced
from surrogate_uq.simulators.meshes.request import Request
from surrogate_uq.simulators.store.database import Store

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about the NumPy that it was built with
    import netCDF4

CORNERS = np.vstack([np.zeros(3), np.eye(3)])
TETRAHEDRON = CORNERS, [("tetra", np.array([[0, 1, 2, 3]]))]
PEAKS = (9, 7, 5)


def in_order(order):
    return np.array([STRESS["xyz".index(pair[0]), "xyz".index(pair[1])] for pair in order.split()])


def assert_is_the_stress(folder, file, field="s", **entry):
    found = [read(folder, file, field, component=name, **entry) for name in ("xz", "zy", "yy", "max_principal")]
    assert not [why for why in found if isinstance(why, str)]
    assert [one.values[0] for one in found] == pytest.approx([20, -10, -20, np.roots(np.poly(STRESS)).max()], rel=1e-6)


def assert_has_three_times(folder, file, field="s"):
    found = [read(folder, file, field, step=step) for step in ("last", "first", 2)]
    assert [one if isinstance(one, str) else one.values.max() for one in found] == [5, 9, 7]
    assert "no step 4" in read(folder, file, field, step=4)


def exodus(path, elemental, nodal=()):
    """Two tetrahedra, in blocks whose ids are not in the file's order. Variables are by name, with a row each time."""
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts({"api_version": np.float32(8), "version": np.float32(8), "title": ""})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        sizes = {"time_step": None, "len_string": 33, "len_name": 33, "num_dim": 3, "num_nodes": 5, "num_elem": 2}
        for name, size in (sizes | {"num_el_blk": 2}).items():
            file.createDimension(name, size)
        for axis, column in zip("xyz", np.vstack([CORNERS, np.ones(3)]).T):
            file.createVariable(f"coord{axis}", "f8", "num_nodes")[:] = column
        file.createVariable("eb_status", "i4", "num_el_blk")[:] = 1
        file.createVariable("eb_prop1", "i4", "num_el_blk")[:] = [20, 10]
        file["eb_prop1"].setncattr("name", "ID")
        for k, nodes in ((1, [1, 2, 3, 4]), (2, [2, 3, 4, 5])):
            shape = [file.createDimension(f"{name}{k}", n) for name, n in (("num_el_in_blk", 1), ("num_nod_per_el", 4))]
            file.createVariable(f"connect{k}", "i4", shape)[:] = [nodes]
            file[f"connect{k}"].elem_type = "TETRA"
        file.createVariable("time_whole", "f8", "time_step")[:] = [0, 1, 1]  # as for two modes of one frequency
        for kind, variables in (("elem", elemental), ("nod", nodal)):
            if variables:
                names = np.array(list(variables), "S33").view("S1").reshape(-1, 33)
                shape = file.createDimension(f"num_{kind}_var", len(variables)), "len_name"
                file.createVariable(f"name_{kind}_var", "S1", shape)[:] = names
        for j, values in enumerate(elemental.values(), 1):
            for k in (1, 2):
                variable = file.createVariable(f"vals_elem_var{j}eb{k}", "f8", ("time_step", f"num_el_in_blk{k}"))
                variable[:] = np.broadcast_to(values, (3, 2))[:, [k - 1]]
        for j, name in enumerate(nodal, 1):
            variable = file.createVariable(f"vals_nod_var{j}", "f8", ("time_step", "num_nodes"))
            variable[:] = np.broadcast_to(nodal[name], (3, 5))


@pytest.mark.parametrize("order", ["xx xy xz yy yz zz", "xx yy zz xy yz zx", "zz yy xx yz xz xy"])
def test_exodus_components_go_by_their_suffixes(tmp_path, order):
    exodus(tmp_path / "a.e", {f"s_{pair}": value for pair, value in zip(order.split(), in_order(order))})
    assert_is_the_stress(tmp_path, "a.e")
    assert read(tmp_path, "a.e", "s_xx").values.tolist() == [50, 50]
    assert "unknown field" in read(tmp_path, "a.e", "s_x")


def test_exodus_blocks_nodes_and_times(tmp_path):
    heights = np.array([0.0, 0, 0, 1, 1])
    exodus(
        tmp_path / "a.e", {"s": np.outer(PEAKS, [1, 0]), "p_xx": 1, "p_yy": 2}, {"UY": 4 * heights, "UX": 3 * heights}
    )
    assert_has_three_times(tmp_path, "a.e")
    assert reduced(read(tmp_path, "a.e"), "mean") == pytest.approx(5 / 3)  # the first has a third of the volume
    size, across = read(tmp_path, "a.e", "U"), read(tmp_path, "a.e", "U", component="x")
    assert size.values == pytest.approx(5 * size.unpacked_mesh.points[:, 2]) and across.values.max() == 3
    assert "lacks its component(s) xy, xz, yz, zz" in read(tmp_path, "a.e", "p", component="mises")


def test_cgns_times(tmp_path):
    def node(parent, name, label, data=None):
        group = parent.create_group(name, track_order=True)
        kind = "MT" if data is None else {"i4": "I4", "f4": "R4", "f8": "R8", "i1": "C1"}[data.dtype.str[1:]]
        for key, value, size in (("name", name, 33), ("label", label, 33), ("type", kind, 3)):
            group.attrs.create(key, value.encode(), dtype=f"S{size}")
        group.attrs["flags"] = np.int32([1])
        if data is not None:
            group[" data"] = data
        return group

    def text(*words):
        return np.frombuffer("".join(word.ljust(32) for word in words).encode(), "i1").reshape(len(words), 32)

    with h5py.File(tmp_path / "a.cgns", "w", track_order=True) as file:
        file.attrs.update(name=np.bytes_("HDF5 MotherNode"), label=np.bytes_("Root Node of HDF5 File"))
        file.attrs["type"] = np.bytes_("MT")
        file[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", "i1")
        file[" hdf5version"] = np.frombuffer(b"HDF5 Version 1.10.0".ljust(33, b"\0"), "i1")
        node(file, "CGNSLibraryVersion", "CGNSLibraryVersion_t", np.float32([3.4]))
        base = node(file, "Base", "CGNSBase_t", np.int32([3, 3]))
        node(base, "SimulationType", "SimulationType_t", np.frombuffer(b"TimeAccurate", "i1"))
        times = node(base, "Times", "BaseIterativeData_t", np.int32([3]))
        node(times, "TimeValues", "DataArray_t", np.arange(3.0))
        zone = node(base, "Zone", "Zone_t", np.int32([[2, 2, 2], [1, 1, 1], [0, 0, 0]]))
        node(zone, "ZoneType", "ZoneType_t", np.frombuffer(b"Structured", "i1"))
        grid = node(zone, "GridCoordinates", "GridCoordinates_t")
        for axis, values in zip("XYZ", np.indices((2, 2, 2), float)[::-1]):
            node(grid, f"Coordinate{axis}", "DataArray_t", values)
        for k, peak in enumerate(PEAKS):
            node(node(zone, f"Flow{k}", "FlowSolution_t"), "s", "DataArray_t", np.full((2, 2, 2), float(peak)))
        pointers = node(zone, "Steps", "ZoneIterativeData_t")
        node(pointers, "FlowSolutionPointers", "DataArray_t", text("Flow0", "Flow1", "Flow2"))
    assert_has_three_times(tmp_path, "a.cgns")


def test_vtkhdf_times(tmp_path):
    with h5py.File(tmp_path / "a.vtkhdf", "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs["Version"] = [2, 0]
        root.attrs.create("Type", b"ImageData", dtype="S9")
        root.attrs.update(WholeExtent=[0, 1] * 3, Origin=[0.0] * 3, Spacing=[1.0] * 3, Direction=np.eye(3).ravel())
        root["PointData/s"] = np.multiply.outer(PEAKS, np.ones((2, 2, 2)))
        root["Steps/Values"] = np.arange(3.0)
        root["Steps/PointDataOffsets/s"] = np.arange(3)
        root["Steps"].attrs["NSteps"] = 3
    assert_has_three_times(tmp_path, "a.vtkhdf")


def test_ensight_times_and_tensors(tmp_path):
    def reals(values):
        return "".join(f"{value:12.5e}\n" for value in np.ravel(values))

    part = f"part\n{1:10d}\n"
    nodes = f"solid\ncoordinates\n{4:10d}\n{reals(CORNERS.T)}tetra4\n{1:10d}\n" + "%10d" * 4 % (1, 2, 3, 4)
    write(tmp_path, f"a\nb\nnode id off\nelement id off\n{part}{nodes}\n", "a.geo")
    (tmp_path / "a.ten").write_text(f"t\n{part}coordinates\n{reals(np.repeat(in_order('xx yy zz xy xz yz'), 4))}")
    for k, peak in enumerate(PEAKS):
        (tmp_path / f"a.s{k}").write_text(f"s\n{part}coordinates\n{reals([peak] * 4)}")
    case = """FORMAT
        type: ensight gold
        GEOMETRY
        model: a.geo
        VARIABLE
        scalar per node: 1 s a.s*
        tensor symm per node: t a.ten
        TIME
        time set: 1
        number of steps: 3
        filename start number: 0
        filename increment: 1
        time values: 0.0 1.0 2.0
        """
    write(tmp_path, case.replace("        ", ""), "a.case")
    assert_has_three_times(tmp_path, "a.case")
    assert_is_the_stress(tmp_path, "a.case", "t")


@pytest.mark.parametrize("version", ["2.0", "3.0"])
def test_xdmf_keeps_the_upper_triangle_by_rows(tmp_path, version):
    def item(values, kind="Float"):
        shape, numbers = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
        return f'<DataItem Dimensions="{shape}" DataType="{kind}" Precision="8" Format="XML">{numbers}</DataItem>'

    six = item(np.tile(in_order("xx xy xz yy yz zz"), (4, 1)))
    text = f"""<Xdmf Version="{version}"><Domain><Grid Name="g" GridType="Uniform">
        <Topology TopologyType="Tetrahedron" NumberOfElements="1">{item([[0, 1, 2, 3]], "Int")}</Topology>
        <Geometry GeometryType="XYZ">{item(CORNERS)}</Geometry>
        <Attribute Name="s" AttributeType="Tensor6" Center="Node">{six}</Attribute>
        </Grid></Domain></Xdmf>"""
    write(tmp_path, text, "a.xdmf")
    assert_is_the_stress(tmp_path, "a.xdmf")
    if version == "3.0":
        write(tmp_path, text.replace("Tensor6", "Matrix"), "b.xdmf")
        assert 'order = "xx yy zz xy xz yz"' in read(tmp_path, "b.xdmf", component="mises")
        assert_is_the_stress(tmp_path, "b.xdmf", order="xx xy xz yy yz zz")


def test_an_order_is_checked_before_any_run(tmp_path):
    with pytest.raises(uq.InputError, match="each component once"):
        read(tmp_path, "a.xdmf", order="xx xx zz")


def test_med_names_times_and_fields_on_some_cells(tmp_path):
    fields = {"s": np.full(4, 9.0), "t": np.tile(in_order("xx yy zz xy xz yz"), (4, 1))}
    fields["u"] = np.tile([3.0, 4, 0, 7, 7, 7], (4, 1))
    cells = [*TETRAHEDRON[1], ("triangle", np.array([[0, 1, 2]]))]
    meshio.write(tmp_path / "a.med", meshio.Mesh(CORNERS, cells, fields, {"c": [np.array([2.0]), np.array([8.0])]}))
    with h5py.File(tmp_path / "a.med", "a") as file:
        for name, labels in (("t", "SIXX SIYY SIZZ SIXY SIXZ SIYZ"), ("u", "DX DY DZ DRX DRY DRZ")):
            file["CHA"][name].attrs["NOM"] = np.bytes_("".join(label.ljust(16) for label in labels.split()))
        (first,) = file["CHA/s"]
        for k, peak in ((2, 7), (10, 5)):
            file["CHA/s"].copy(first, f"{k:020}{1:020}")
            step = file["CHA/s"][f"{k:020}{1:020}"]
            step.attrs["NDT"] = k
            step["NOE/MED_NO_PROFILE_INTERNAL/CO"][:] = peak
        del file["CHA/c"][first]["MAI.TE4"]
    assert_has_three_times(tmp_path, "a.med")
    assert_is_the_stress(tmp_path, "a.med", "t")
    assert read(tmp_path, "a.med", "s[1] - 0").values.max() == 7
    assert [read(tmp_path, "a.med", "u", component=name).values[0] for name in ("magnitude", "y")] == [5, 4]
    assert "State their order" in read(tmp_path, "a.med", "u", component="mises")
    on_faces = read(tmp_path, "a.med", "c")
    assert on_faces.values.tolist() == [8] and on_faces.unpacked_mesh.volumes.tolist() == [0.5]


def gmsh(path, version, binary):
    """A line from 0 to 10, with s = x times the peak at its nodes. The tags are sparse, and in no order."""

    def numbers(layout, *values):
        return struct.pack(f"<{layout}", *values) if binary else (" ".join(map(str, values)) + "\n").encode()

    def section(name, *parts):
        return b"$%b\n%b\n$End%b\n" % (name, b"".join(parts).removesuffix(b"" if binary else b"\n"), name)

    def data(kind, name, step, rows):
        header = f'1\n"{name}"\n1\n{step}.0\n3\n{step}\n1\n{len(rows)}\n'.encode()
        return section(kind, header, *(numbers("id", *row) for row in rows))

    nodes = {1: 1.0, 2: 10.0, 3: 0.0} if binary and version == "2.2" else {7: 1.0, 30: 10.0, 4: 0.0}
    middle, end, start = nodes
    lines = {12: (start, middle), 5: (middle, end)}
    content = section(b"MeshFormat", f"{version} {int(binary)} 8\n".encode(), struct.pack("<i", 1) * binary)
    if version == "2.2":
        content += section(b"Nodes", b"3\n", *(numbers("iddd", tag, x, 0, 0) for tag, x in nodes.items()))
        rows = [numbers("5i", tag, 1, 1, *ends) for tag, ends in lines.items()]
        text = [f"{tag} 1 2 1 1 {a} {b}\n".encode() for tag, (a, b) in lines.items()]
        content += section(b"Elements", b"2\n", *([numbers("3i", 1, 2, 2), *rows] if binary else text))
    else:
        places = [numbers("3d", x, 0, 0) for x in nodes.values()]
        heading = numbers("4Q", 1, 3, 4, 30), numbers("3iQ", 1, 1, 0, 3)
        content += section(b"Nodes", *heading, *(numbers("Q", tag) for tag in nodes), *places)
        heading = numbers("4Q", 1, 2, 5, 12), numbers("3iQ", 1, 1, 1, 2)
        content += section(b"Elements", *heading, *(numbers("3Q", tag, *ends) for tag, ends in lines.items()))
    for step, peak in enumerate(PEAKS):
        rows = [(tag, peak * nodes[tag] / 10) for tag in (end, start, middle)]
        content += data(b"NodeData", "s", step, rows[:1]) + data(b"NodeData", "s", step, rows[1:])  # two partitions
    content += data(b"ElementData", "c", 0, [(5, 20.0), (12, 0.0)]) + data(b"ElementData", "part", 0, [(5, 3.0)])
    path.write_bytes(content)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_values_follow_their_tags(tmp_path, version, binary):
    gmsh(tmp_path / "a.msh", version, binary)
    assert_has_three_times(tmp_path, "a.msh")
    field = read(tmp_path, "a.msh")
    assert field.values == pytest.approx(field.unpacked_mesh.points[:, 0] / 2)
    assert reduced(read(tmp_path, "a.msh", "c"), "mean") == pytest.approx(18)
    assert read(tmp_path, "a.msh", "part").unpacked_mesh.volumes.tolist() == [9]
    (tmp_path / "b.msh").write_bytes((tmp_path / "a.msh").read_bytes()[:-20])
    assert "cut short" in read(tmp_path, "b.msh")


@pytest.mark.parametrize("name", ["a.inp", "a.avs"])
def test_avs_values_follow_their_tags(tmp_path, name):
    nodes = "7 1 0 0\n30 10 0 0\n4 0 0 0\n"
    write(tmp_path, f"3 2 1 0 0\n{nodes}1 0 line 4 7\n2 0 line 7 30\n1 1\ns, m\n30 10\n4 0\n7 1\n", name)
    field = read(tmp_path, name)
    assert field.values == pytest.approx(field.unpacked_mesh.points[:, 0])


def test_scalars_make_up_a_plane_tensor_only_on_a_flat_mesh(tmp_path):
    plane = {f"S{pair}": np.full(4, value) for pair, value in (("12", 30.0), ("11", 50.0), ("22", -20.0))}
    meshio.write(tmp_path / "flat.vtu", meshio.Mesh(CORNERS, [("triangle", [[0, 1, 2], [0, 1, 3]])], plane))
    meshio.write(tmp_path / "solid.vtu", meshio.Mesh(*TETRAHEDRON, plane))
    mises = np.sqrt(50**2 + 50 * 20 + 20**2 + 3 * 30**2)
    assert read(tmp_path, "flat.vtu", "S", component="mises").values == pytest.approx(mises)
    assert "lacks" in read(tmp_path, "solid.vtu", "S", component="mises")
    assert "no vector" in read(tmp_path, "flat.vtu", "S")


def test_stored_fields_are_read_again_or_else_warned_of(tmp_path, monkeypatch):
    gmsh(tmp_path / "a.msh", "2.2", binary=False)
    outputs = {"s": {"file": "a.msh", "field": "s"}, "y": {"curve": "s", "reduce": "max"}}
    command = uq.Command(["cp", str(tmp_path / "a.msh"), "."], outputs=outputs)
    simulator = uq.Simulator(command, uniforms(1), output="y", folder=tmp_path / "store")
    with monkeypatch.context() as patch:  # an earlier release, which takes the first time
        patch.setattr("surrogate_uq.simulators.rereading._READERS_VERSION", 2)
        patch.setattr("surrogate_uq.simulators.outputs.readers.Request", partial(Request, step="first"))
        assert simulator([[0.2], [0.4]]).tolist() == [9, 9]
    shutil.rmtree(tmp_path / "store/runs/000002")
    assert simulator([[0.2], [0.4]]).tolist() == [5, 9]
    with Store(tmp_path / "store") as store:
        assert store.note("not read again 1") == [2]
