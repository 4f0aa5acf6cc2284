"""Opening a mesh file at one of its times, with the reader that suits its format."""

import re
from typing import Any
from xml.etree import ElementTree

from ...core.errors import InputError, require
from ..outputs.steps import chosen_step
from .calculix import read_frd
from .exodus import read_exodus
from .gmsh import is_gmsh, read_gmsh
from .med import read_med
from .request import Request, blocks_of, name_components, refusing_errors

# Extensions that PyVista knows under another spelling.
_SAME_AS = {".tec": ".dat", ".encas": ".case"}
_XDMF_ORDER = ("xx", "xy", "xz", "yy", "yz", "zz")  # of a Tensor6


def read_dataset(request: Request) -> Any:
    """A PyVista mesh or collection of meshes, which holds the field if the file does."""
    suffix = request.path.suffix.lower()
    reader = _READERS.get(suffix)
    if reader is not None:
        return reader(request)
    try:
        return _by_vtk(request)
    except InputError:
        if suffix != ".inp":  # AVS's extension, and Abaqus's
            raise
    except ValueError as error:
        if "does not support" not in str(error):
            raise
    return _by_meshio(request)


def _by_vtk(request: Request) -> Any:
    import pyvista

    path = request.path
    suffix = _SAME_AS.get(path.suffix.lower())
    with refusing_errors(path.name):
        reader = pyvista.get_reader(path, force_ext=suffix)
        if isinstance(reader, pyvista.PointCellDataSelection):
            reader.enable_all_point_arrays()
            reader.enable_all_cell_arrays()
        if isinstance(reader, pyvista.TecplotReader):
            return _tecplot_zones(reader.read(), request)
        if _times(reader.reader):
            return _at_pipeline_step(reader.reader, request)
        # Collections of files are read by PyVista itself, which then holds their times.
        count = reader.number_time_points if isinstance(reader, pyvista.TimeReader) else 0
        place = chosen_step(max(count, 1), request.step, path.name)
        if count:
            reader.set_active_time_point(place)
        return reader.read()


def _times(reader: Any) -> tuple[float, ...]:
    """The times that a VTK reader offers. PyVista passes them on for some formats only."""
    from vtkmodules.vtkCommonExecutionModel import vtkAlgorithm, vtkStreamingDemandDrivenPipeline

    if not isinstance(reader, vtkAlgorithm):
        return ()
    reader.UpdateInformation()
    return reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS()) or ()


def _at_pipeline_step(reader: Any, request: Request) -> Any:
    import pyvista

    times = _times(reader)
    place = chosen_step(max(len(times), 1), request.step, request.path.name)
    if times:
        reader.UpdateTimeStep(times[place])
    else:
        reader.Update()
    return pyvista.wrap(reader.GetOutputDataObject(0))


def _tecplot_zones(zones: Any, request: Request) -> list[Any]:
    """VTK reads every zone, even when they are one part at several times."""
    text = request.path.read_text(errors="replace")
    headers = re.split(r"(?im)^\s*ZONE\b", text)[1:]
    stated = [re.search(r"SOLUTIONTIME\s*=\s*([-+.\dEe]+)", header[:2000], re.IGNORECASE) for header in headers]
    times = sorted({float(time[1]) for time in stated if time})
    place = chosen_step(max(len(times), 1), request.step, request.path.name)
    require(len(headers) == len(list(blocks_of(zones))), f"{request.path.name}: not all of its zones can be read")
    return [zone for zone, time in zip(blocks_of(zones), stated) if not time or float(time[1]) == times[place]]


def _by_meshio(request: Request) -> Any:
    """For the formats that hold one time."""
    import meshio
    import pyvista

    chosen_step(1, request.step, request.path.name)
    return pyvista.from_meshio(meshio.read(request.path))


def _xdmf(request: Request) -> list[Any]:
    root = ElementTree.parse(request.path).getroot()
    blocks = list(blocks_of(_xdmf_mesh(root, request)))
    kinds = [
        attribute.get("AttributeType", attribute.get("Type"))
        for attribute in root.iter("Attribute")
        if attribute.get("Name") == request.name
    ]
    for arrays in [data for block in blocks for data in (block.point_data, block.cell_data)]:
        if "Tensor6" in kinds and request.name in arrays and arrays[request.name].shape[1:] == (6,):
            name_components(arrays, request.name, _XDMF_ORDER)
    return blocks


def _xdmf_mesh(root: ElementTree.Element, request: Request) -> Any:
    """VTK's wheels read version 2 of the format only, and give the first time of a series in version 3."""
    import meshio
    import pyvista
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    path = request.path
    if not root.get("Version", "2").startswith("3") or root.find(".//Grid[@CollectionType='Spatial']") is not None:
        reader = vtkXdmfReader()
        reader.SetFileName(str(path))
        with refusing_errors(path.name):
            return _at_pipeline_step(reader, request)
    if root.find(".//Grid[@CollectionType='Temporal']") is None:
        return _by_meshio(request)
    with meshio.xdmf.TimeSeriesReader(path) as series:
        points, cells = series.read_points_cells()
        _, at_points, at_cells = series.read_data(chosen_step(series.num_steps, request.step, path.name))
    return pyvista.from_meshio(meshio.Mesh(points, cells, point_data=at_points, cell_data=at_cells))


def _msh(request: Request) -> Any:
    return read_gmsh(request) if is_gmsh(request.path) else _by_meshio(request)


# The formats that PyVista's choice of reader does not serve.
_READERS = {
    ".frd": read_frd,
    ".med": read_med,
    ".rmed": read_med,
    ".msh": _msh,
    ".ply": _by_meshio,  # VTK reads its shape, but not its fields
    ".xdmf": _xdmf,
    ".xmf": _xdmf,
    **dict.fromkeys([".e", ".exo", ".ex2", ".exii", ".exodus", ".gen"], read_exodus),
}
