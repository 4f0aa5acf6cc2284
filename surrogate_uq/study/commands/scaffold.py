"""The command ``init``: writing a commented study to start from."""

from importlib.resources import files
from pathlib import Path

from ...core.errors import require, require_choice


def write_example(name: str, folder: Path) -> list[str]:
    """Copy the files of the example ``name`` into the folder, and return their names. No file is overwritten."""
    examples = files(__package__) / "examples"
    require_choice("example", name, sorted(entry.name for entry in examples.iterdir()))
    sources = [entry for entry in (examples / name).iterdir() if entry.is_file()]
    sources.sort(key=lambda entry: entry.name)
    for source in sources:
        require(
            not (folder / source.name).exists(), f"{source.name} already exists here. Move it, or use an empty folder."
        )
    for source in sources:
        (folder / source.name).write_bytes(source.read_bytes())
    return [source.name for source in sources]
