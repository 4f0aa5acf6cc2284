"""OpenFOAM cases, whole or decomposed."""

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
_HEADER_BYTES = 8192


def is_openfoam_case(path: Path) -> bool:
    """The case's folder, or the empty file that stands for it there, which need not exist."""
    return path.is_dir() or path.suffix.lower() in (".foam", ".openfoam")


def read_openfoam(request: Request) -> tuple[Any, list[Path]]:
    """The cells' values, which are what OpenFOAM computes, from the whole case or from its processors' parts."""
    import pyvista

    case = request.path if request.path.is_dir() else request.path.parent
    control = case / "system" / "controlDict"
    require(control.is_file(), f"{request.path.name or '.'} is no OpenFOAM case: there is no system/controlDict")
    whole, parts = _time_folders(case), _time_folders(case / "processor0")
    collated = {time for folder in case.glob("processors[0-9]*") for time in _time_folders(folder)}
    times = sorted({*whole, *parts, *collated})
    require(times, "the OpenFOAM case has no results after time 0: the solver did not write them")
    time = times[chosen_step(len(times), request.step, "the OpenFOAM case")]
    require(
        time in whole or time in parts,
        "the OpenFOAM case's results are collated, which cannot be read. End the command with reconstructPar",
    )
    # reconstructPar may have been given only some of the fields.
    is_whole = time in whole and (time not in parts or bool(_field_files(whole[time], request.name)))
    folder = whole[time] if is_whole else parts[time]
    with refusing_errors("the OpenFOAM case"):
        reader = pyvista.get_reader(control, force_ext=".foam")
        if not is_whole:
            reader.case_type = "decomposed"
        reader.cell_to_point_creation = request.location == "points"
        reader.set_active_time_point(int(np.argmin(np.abs(np.array(reader.time_values) - time))))
        for patch in reader.patch_array_names:
            if patch.endswith("internalMesh"):
                reader.enable_patch_array(patch)
            else:
                reader.disable_patch_array(patch)
        data = reader.read()
    parts_of_time = [folder] if is_whole else case.glob(f"processor[0-9]*/{folder.name}")
    for path in [path for part in parts_of_time for path in _field_files(part, request.name)]:
        _reorder_uniform_tensor(data, path, request.name)
    return data, _field_files(folder, request.name)


def _reorder_uniform_tensor(data: Any, path: Path, name: str) -> None:
    """VTK moves a symmetric tensor's components to its own order, but forgets to if the field is `uniform`."""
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
    """In a time's folder, where each region has a folder of its own."""
    return [path for path in folder.rglob("*") if path.name in (name, f"{name}.gz")]


def _time_folders(case: Path) -> dict[float, Path]:
    """Time 0 holds the initial conditions, which are no result."""
    folders = [path for path in case.glob("[0-9]*") if path.is_dir() and re.fullmatch(r"[\d.]+(e[-+]\d+)?", path.name)]
    return {float(path.name): path for path in folders if float(path.name) > 0}
