"""OpenFOAM cases, whole or decomposed.

A case has a folder for each time. In a *decomposed* case, each processor has such folders for its own part of the mesh.
"""

import gzip
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import require
from ..outputs.steps import chosen_step
from .request import Request, blocks_of, refusing_errors

_UNIFORM_TENSOR = re.compile(rb"internalField\s+uniform\s*\(\s*((?:[^\s()]+\s+){5}[^\s()]+)\s*\)")
_TO_VTK_ORDER = [0, 3, 5, 1, 4, 2]  # from OpenFOAM's xx xy xz yy yz zz
_HEADER_BYTES = 8192  # of a field's file, in which a uniform value is looked for


def is_openfoam_case(path: Path) -> bool:
    """Return whether a path is a case's folder, or the empty file that stands for it there, which need not exist."""
    return path.is_dir() or path.suffix.lower() in (".foam", ".openfoam")


def read_openfoam(request: Request) -> tuple[Any, list[Path]]:
    """Return a case's mesh with its fields at the wanted time, and the files of the wanted field."""
    case = request.path
    if not case.is_dir():
        case = case.parent
    control = case / "system" / "controlDict"
    require(control.is_file(), f"{request.path.name or '.'} is no OpenFOAM case: there is no system/controlDict")
    folder = _chosen_folder(case, request)
    decomposed = folder.parent != case
    with refusing_errors("the OpenFOAM case"):
        data = _read_interior(control, float(folder.name), decomposed, at_points=request.location == "points")
    folders = [folder]
    if decomposed:
        folders = list(case.glob(f"processor[0-9]*/{folder.name}"))
    for each in folders:
        for path in _field_files(each, request.name):
            _reorder_uniform_tensor(data, path, request.name)
    return data, _field_files(folder, request.name)


def _chosen_folder(case: Path, request: Request) -> Path:
    """Return the folder of the wanted time: the whole case's if that will do, or else the first processor's."""
    whole = _time_folders(case)
    decomposed = _time_folders(case / "processor0")
    collated = {time for folder in case.glob("processors[0-9]*") for time in _time_folders(folder)}
    times = sorted({*whole, *decomposed, *collated})
    require(times, "the OpenFOAM case has no results after time 0: the solver did not write them")
    time = times[chosen_step(len(times), request.step, "the OpenFOAM case")]
    require(
        time in whole or time in decomposed,
        "the OpenFOAM case's results are collated, which cannot be read. End the command with reconstructPar",
    )
    if time not in decomposed:
        return whole[time]
    if time in whole and _field_files(whole[time], request.name):  # reconstructPar may have left some fields out
        return whole[time]
    return decomposed[time]


def _read_interior(control: Path, time: float, decomposed: bool, at_points: bool) -> Any:
    """Read a case without its boundary patches. OpenFOAM's values are the cells'; ``at_points`` interpolates them."""
    import pyvista

    reader = pyvista.get_reader(control, force_ext=".foam")
    if decomposed:
        reader.case_type = "decomposed"
    reader.cell_to_point_creation = at_points
    nearest = np.argmin(np.abs(np.array(reader.time_values) - time))
    reader.set_active_time_point(int(nearest))
    for patch in reader.patch_array_names:
        if patch.endswith("internalMesh"):
            reader.enable_patch_array(patch)
        else:
            reader.disable_patch_array(patch)
    return reader.read()


def _reorder_uniform_tensor(data: Any, path: Path, name: str) -> None:
    """Put a symmetric tensor in VTK's order if its file states it as `uniform`, where VTK's reader forgets to."""
    opener = gzip.open if path.suffix == ".gz" else open
    with opener(path, "rb") as file:
        uniform = _UNIFORM_TENSOR.search(file.read(_HEADER_BYTES))
    if uniform is None:
        return
    stated = np.array(uniform[1].split(), np.float32)
    for block in blocks_of(data):
        for arrays in (block.point_data, block.cell_data):
            if name in arrays:
                rows = np.isclose(arrays[name], stated, rtol=1e-5, atol=0).all(axis=1)
                arrays[name][rows] = stated[_TO_VTK_ORDER]


def _field_files(folder: Path, name: str) -> list[Path]:
    """Return a field's files in a time's folder, where each region has a folder of its own."""
    return [path for path in folder.rglob("*") if path.name in (name, f"{name}.gz")]


def _time_folders(case: Path) -> dict[float, Path]:
    """Return the folders of results, by their times. Time 0 holds the initial conditions, which are no result."""
    folders = [path for path in case.glob("[0-9]*") if path.is_dir() and re.fullmatch(r"[\d.]+(e[-+]\d+)?", path.name)]
    return {float(path.name): path for path in folders if float(path.name) > 0}
