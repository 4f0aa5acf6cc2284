"""CalculiX's result files, read one block of results at a time.

The library that decodes them sorts the steps by their time or frequency, merges those that share one, and gives 0 at
the nodes that a block leaves out. So it is shown the mesh with a single block, whose own nodes are then kept.
"""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, require, unknown
from ...core.numeric import Array
from ..outputs.steps import Step, chosen_step
from .request import Request, where_written

# A block's title, its name and its components. In a binary file no line break comes before the title.
_HEADING = re.compile(rb"(?P<title>  100C[ -~]{60,80})\r?\n -4  (?P<name>\S+).*\n(?P<components>(?: -5.*\n)+)")
_DERIVED = re.compile(r"_(Mises|sgMises|PS[123])$")  # what the library adds to a tensor
_ID_WIDTHS = {0: 5, 1: 10}  # by the code of a text format
_NUMBER_TYPES = {2: "<f4", 3: "<f8"}  # and of a binary one
_NODE_IDS = "original_node_ids"


@dataclass(frozen=True)
class _Block:
    """One field at one increment or mode. The numbers in its title are in fixed columns."""

    heading: re.Match[bytes]
    end: int  # the offset in the file at which its records end

    @property
    def name(self) -> str:
        return self.heading["name"].decode()

    @property
    def frame(self) -> tuple[bytes, bytes]:
        """Its time and its serial number, which the blocks of one increment or mode share."""
        title = self.heading["title"]
        return title[12:24], title[58:63]

    @property
    def size(self) -> int:
        """Its number of nodes."""
        return int(self.heading["title"][24:36])

    def nodes(self, content: bytes) -> Array:
        """Return the ids of the nodes that it has values for, from the file's ``content``."""
        code = int(self.heading["title"][73:75].strip() or 0)  # of its format
        records = content[self.heading.end() : self.end]
        if code in _ID_WIDTHS:
            return np.array(re.findall(rb"(?m)^ -1(.{%d})" % _ID_WIDTHS[code], records)).astype(int)
        # A component such as ALL is flagged as one to compute, and is not stored.
        stored = sum(line[33:38].strip() != b"1" for line in self.heading["components"].splitlines())
        layout = np.dtype([("node", "<i4"), ("values", _NUMBER_TYPES[code], (stored,))])
        return np.frombuffer(records, layout, self.size)["node"]


def read_frd(request: Request) -> Any:
    """Return the part of the mesh where the field was written. Steps are increments and modes, in the file's order."""
    import pyvista_frd

    path = request.path
    name = request.name
    content = path.read_bytes()
    # Without its closing 9999, the file's last step is not the job's last.
    require(content[-100:].rstrip().endswith(b"9999"), f"{path.name} is cut short: the solver did not finish it")
    blocks = _blocks(content)
    require(blocks, f"{path.name} holds no results. Ask for them with *NODE FILE or *EL FILE")
    block = _chosen(blocks, _DERIVED.sub("", name), request.step, path.name)
    with tempfile.TemporaryDirectory() as folder:
        single = Path(folder) / path.name
        mesh = content[: blocks[0].heading.start()]
        single.write_bytes(mesh + content[block.heading.start() : block.end] + b" 9999\n")
        grid = pyvista_frd.FRDReader(single).read()
    written = np.isin(grid.point_data[_NODE_IDS], block.nodes(content))
    require(written.any(), f"{path.name} has {name} at no node of its mesh")
    return where_written(grid, written, at_points=True)


def _blocks(content: bytes) -> list[_Block]:
    """Return the blocks of results in a file's content."""
    headings = list(_HEADING.finditer(content))
    ends = [heading.start() for heading in headings[1:]] + [content.rindex(b" 9999")]
    return [_Block(heading, end) for heading, end in zip(headings, ends)]


def _chosen(blocks: list[_Block], name: str, step: Step, source: str) -> _Block:
    """Return the block of the field ``name`` at a step. Steps are counted among the frames of all the fields."""
    frames = list(dict.fromkeys(block.frame for block in blocks))
    holding = {block.frame: block for block in blocks if block.name == name}
    if not holding:
        raise InputError(f"{source}: {unknown('field', name, dict.fromkeys(block.name for block in blocks))}")
    place = chosen_step(len(frames), step, source)
    latest = frames.index(list(holding)[-1])
    require(
        frames[place] in holding,
        f"{source} has no {name} in step {place + 1}. The last that has it is step = {latest + 1}",
    )
    return holding[frames[place]]
