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
_ZONE_HEADER = 2000  # characters of a Tecplot zone, in which its time is looked for


def read_dataset(request: Request) -> Any:
    """Return a PyVista mesh or collection of meshes, which holds the field if the file does.

    A format with no reader of its own here goes to VTK, and to meshio if VTK does not know it.
    """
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
    """Read a file at the wanted time, with the VTK reader that PyVista chooses for its extension."""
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
        count = 0
        if isinstance(reader, pyvista.TimeReader):
            count = reader.number_time_points
        place = chosen_step(max(count, 1), request.step, path.name)
        if count:
            reader.set_active_time_point(place)
        return reader.read()


def _times(reader: Any) -> tuple[float, ...]:
    """Return the times that a VTK reader offers. PyVista passes them on for some formats only."""
    from vtkmodules.vtkCommonExecutionModel import vtkAlgorithm, vtkStreamingDemandDrivenPipeline

    if not isinstance(reader, vtkAlgorithm):
        return ()
    reader.UpdateInformation()
    return reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS()) or ()


def _at_pipeline_step(reader: Any, request: Request) -> Any:
    """Run a VTK reader at the wanted one of its times, and return what it read."""
    import pyvista

    times = _times(reader)
    place = chosen_step(max(len(times), 1), request.step, request.path.name)
    if times:
        reader.UpdateTimeStep(times[place])
    else:
        reader.Update()
    return pyvista.wrap(reader.GetOutputDataObject(0))


def _tecplot_zones(zones: Any, request: Request) -> list[Any]:
    """Return the zones at the wanted time, and those with none. VTK reads all, even one part at several times."""
    text = request.path.read_text(errors="replace")
    zone_texts = re.split(r"(?im)^\s*ZONE\b", text)[1:]
    zone_times = [_solution_time(zone_text) for zone_text in zone_texts]
    times = sorted({time for time in zone_times if time is not None})
    place = chosen_step(max(len(times), 1), request.step, request.path.name)
    blocks = list(blocks_of(zones))
    require(len(blocks) == len(zone_texts), f"{request.path.name}: not all of its zones can be read")
    return [block for block, time in zip(blocks, zone_times) if time is None or time == times[place]]


def _solution_time(zone_text: str) -> float | None:
    """Return the time that the header of a Tecplot zone states, if any."""
    stated = re.search(r"SOLUTIONTIME\s*=\s*([-+.\dEe]+)", zone_text[:_ZONE_HEADER], re.IGNORECASE)
    if stated is None:
        return None
    return float(stated[1])


def _by_meshio(request: Request) -> Any:
    """Read a file with meshio, which gives one time only."""
    import meshio
    import pyvista

    chosen_step(1, request.step, request.path.name)  # to refuse any other step
    return pyvista.from_meshio(meshio.read(request.path))


def _xdmf(request: Request) -> list[Any]:
    """Read an XDMF file, and label the components of a symmetric tensor, whose order is not VTK's."""
    root = ElementTree.parse(request.path).getroot()
    blocks = list(blocks_of(_xdmf_mesh(root, request)))
    kinds = [
        attribute.get("AttributeType", attribute.get("Type"))
        for attribute in root.iter("Attribute")
        if attribute.get("Name") == request.name
    ]
    if "Tensor6" not in kinds:
        return blocks
    for block in blocks:
        for arrays in (block.point_data, block.cell_data):
            if request.name in arrays and arrays[request.name].shape[1:] == (len(_XDMF_ORDER),):
                name_components(arrays, request.name, _XDMF_ORDER)
    return blocks


def _xdmf_mesh(root: ElementTree.Element, request: Request) -> Any:
    """Read an XDMF file at the wanted time, with VTK or with meshio.

    VTK's wheels read version 2 of the format only, and give the first time of a series in version 3.
    """
    import meshio
    import pyvista
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    path = request.path
    is_version_3 = root.get("Version", "2").startswith("3")
    has_pieces = root.find(".//Grid[@CollectionType='Spatial']") is not None
    if has_pieces or not is_version_3:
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
    """Read a file with the extension .msh, which is Gmsh's or ANSYS's."""
    if is_gmsh(request.path):
        return read_gmsh(request)
    return _by_meshio(request)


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
