"""Variables of NetCDF, HDF5 and MATLAB files."""

import sys
import warnings

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from support import QUICK, read_output, write

import surrogate_uq as uq

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about the NumPy that it was built with
    import netCDF4

T = np.array([0.0, 1, 2, 4])
SPEEDS = np.column_stack([3 * T, -T, 0 * T])


def read(folder, file, variable, **entry):
    return read_output(folder, "variable", file=file, variable=variable, **entry)


@pytest.mark.parametrize("layout", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_is_unpacked_masked_and_dated(tmp_path, layout):
    with netCDF4.Dataset(tmp_path / "a.out", "w", format=layout) as file:
        file.createDimension("station", 4)
        file.createDimension("time", 4)
        file.createVariable("time", "f8", "time")[:] = 2 + T
        file["time"].units = "hours since 1970-01-02 0:0:0"
        level = file.createVariable("level", "i2", ("station", "time"), fill_value=32767)
        level.setncatts({"scale_factor": 0.25, "add_offset": 100.0})
        level[:] = np.ma.masked_equal([100 + T, [101, 0, 107.25, 103], 90 + T, [95, 96, 97, 0]], 0)
        file.createVariable("volume", "f4")[:] = 2.5
        file.createVariable("unwritten", "f4")
    assert read(tmp_path, "a.out", "level", reduce="max") == 107.25
    assert read(tmp_path, "a.out", "level", component=2, reduce="mean") == 103.75
    assert read(tmp_path, "a.out", "volume") == 2.5
    curve = read(tmp_path, "a.out", "level", component=3)
    assert curve.values.tolist() == list(90 + T) and curve.positions.tolist() == list(3600 * T)
    assert read(tmp_path, "a.out", "level", component=4).values.tolist() == [95, 96, 97]
    assert "component = 1 to 4" in read(tmp_path, "a.out", "level", reduce="last")
    assert "marked as missing" in read(tmp_path, "a.out", "unwritten")
    assert "Did you mean 'level'" in read(tmp_path, "a.out", "levle")


def test_hdf5_groups_tables_and_faults(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/t"] = T
        file["run/v"] = SPEEDS.T
        file["run/table"] = np.rec.fromarrays([T, 2 * T], names="t,lift")
        file.create_dataset("filled", data=[1.0, -77, 3], fillvalue=-77)
        file.update(diverged=[1, 2, np.nan], gap=[1, np.nan, 3], wave=[1j, 2], label="text", link=h5py.SoftLink("/gap"))
    assert read(tmp_path, "a.h5", "/run/v", along="run/t", component=2).values.tolist() == list(-T)
    assert read(tmp_path, "a.h5", "run/table/lift", along="run/table/t").positions.tolist() == list(T)
    assert [read(tmp_path, "a.h5", name, reduce="mean") for name in ("filled", "gap", "link")] == [2, 2, 2]
    assert read(tmp_path, "a.h5", "run/t", component=4) == 4
    faults = {"diverged": "not finite", "wave": "complex", "label": "not hold numbers", "run/table": "run/table/t"}
    for name, why in faults.items():
        assert why in read(tmp_path, "a.h5", name, reduce="max")
    (tmp_path / "b.h5").write_bytes((tmp_path / "a.h5").read_bytes()[:1500])
    assert "b.h5 cannot be read" in read(tmp_path, "b.h5", "gap")


@pytest.mark.parametrize("version", ["4", "5", "7.3"])
def test_matlab_files_agree(tmp_path, version):
    arrays = {"t": T[None], "v": SPEEDS, "mass": np.array([[2.5]])}
    if version == "7.3":
        with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
            file.update({name: array.T for name, array in arrays.items()} | {"out/peak": [[7.0]]})
        with open(tmp_path / "a.mat", "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    else:
        savemat(tmp_path / "a.mat", arrays | ({"out": {"peak": 7}} if version == "5" else {}), format=version)
    assert read(tmp_path, "a.mat", "mass") == 2.5
    assert read(tmp_path, "a.mat", "v", component=2, reduce="last") == -4
    assert read(tmp_path, "a.mat", "v", component=1, along="t").positions.tolist() == list(T)
    assert version == "4" or read(tmp_path, "a.mat", "out.peak") == read(tmp_path, "a.mat", "out/peak") == 7


@pytest.mark.parametrize("layout", ["binTrans", "binNormal"])
def test_modelica_results_have_parameters_aliases_and_events(tmp_path, layout):
    def characters(*lines):
        return np.array([list(line.ljust(20)) for line in lines])

    times = [0, 1, 1, 2]  # an event is written twice
    tables = {
        "name": characters("time", "body.m", "der(x[1])", "reaction"),
        "description": characters("Time [s]", "Mass [kg]", "Speed [m/s]", ""),
        "dataInfo": np.int32([[0, 1, 0, -1], [1, 2, 0, 0], [2, 2, 0, -1], [2, -2, 0, -1]]),
        "data_1": np.array([[0, 2.5], [2, 2.5]]),
        "data_2": np.column_stack([times, [0.0, 4, -3, 1]]),
    }
    tables = {name: table.T.copy() if layout == "binTrans" else table for name, table in tables.items()}
    savemat(tmp_path / "a.mat", {"Aclass": characters("Atrajectory", "1.1", "", layout), **tables}, format="4")
    assert read(tmp_path, "a.mat", "body.m") == 2.5
    assert read(tmp_path, "a.mat", "reaction", reduce="max") == 3
    speed = read(tmp_path, "a.mat", "der(x[1])")
    assert speed.values.tolist() == [0, 4, -3, 1] and speed.positions.tolist() == times


@pytest.mark.parametrize(
    ("content", "why"),
    [
        (b"CDF\1" + bytes(40), "NetCDF file, not text. As a solver's output it is read with variable"),
        (b"\x1f\x8b\x08" + bytes(range(90)), "compressed"),
        (np.arange(50.0).tobytes(), "binary file"),
        (np.random.default_rng(0).bytes(4000), "binary file"),
    ],
    ids=["netcdf", "gzip", "reals", "random"],
)
def test_a_binary_file_gets_its_true_reason(tmp_path, content, why):
    (tmp_path / "a.out").write_bytes(content)
    said = read_output(tmp_path, "column", file="a.out", column="x", reduce="max")
    assert why in said and "UTF-8" not in said


def test_text_is_no_array_file(tmp_path):
    write(tmp_path, "x y\n1 2\n", "a.nc")
    assert "column, regex or json" in read(tmp_path, "a.nc", "x")


@pytest.mark.long
def test_a_study_reads_a_curve_and_a_number(tmp_path, no_report):
    solver = """
        import sys, numpy as np, scipy.io
        t = np.linspace(0, 2, 9)
        scipy.io.savemat("out.mat", {"t": t, "v": float(sys.argv[1]) * t})
    """
    write(tmp_path, solver, "solver.py")
    study = f"""
        inputs.a = {{ law = "uniform", low = 1, high = 2 }}
        simulator.command = ["{sys.executable}", "solver.py", "{{{{ a }}}}"]
        outputs.v = {{ file = "out.mat", variable = "v", along = "t" }}
        outputs.top = {{ file = "out.mat", variable = "v", reduce = "max" }}
        outputs.early = {{ curve = "v", at = 0.5 }}
        design.runs = 8
    """
    path = write(tmp_path, study)
    path.write_text(path.read_text() + QUICK)
    outputs = uq.run_study(path).outputs
    assert [outputs[name]["propagation"].mean.estimate for name in ("top", "early")] == pytest.approx([3, 0.75], 1e-3)
