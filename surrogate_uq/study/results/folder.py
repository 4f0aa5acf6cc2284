"""Writing a study's results in their folder, and reading results.json back."""

import json
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...core import catalogue
from ...core.errors import InputError
from ...core.files import read_bytes, require_format, write_atomically
from ...core.notes import Note
from ...surrogates.saving import save
from ...tables.writing import csv_text
from .curves import maps
from .result import FORMAT, StudyResult

UNFINISHED = ".unfinished"  # this file marks a folder whose last study has not yet written its results
_MOST_BYTES = 1_000_000_000  # a larger results.json is refused


def write_results(result: StudyResult, render: Callable[[StudyResult], str]) -> StudyResult:
    """Write the fields, the surrogates, any posterior, results.json and the report, whose text ``render`` makes.

    Returns the result with any warning that writing it gave.
    """
    folder = result.folder
    (folder / "surrogates").mkdir(parents=True, exist_ok=True)
    # The fields come first, so that the report and results.json can say if one could not be written.
    result = replace(result, notes=[*result.notes, *_write_fields(result)])
    report = render(result)
    for name, model in result.surrogates.items():
        save(model, folder / result.surrogate_file(name))
    if result.calibration:
        posterior = csv_text(list(result.calibration.parameters), result.calibration.draws)
        write_atomically(folder / "posterior.csv", posterior)
    text = json.dumps(result.to_dict(), indent=1, ensure_ascii=False, allow_nan=False)
    write_atomically(folder / "results.json", text + "\n")
    write_atomically(folder / "report.html", report)
    (folder / UNFINISHED).unlink(missing_ok=True)
    return result


def _write_fields(result: StudyResult) -> list[Note]:
    """Write the figures of fields and of long curves, each in its own file.

    Returns a warning for each file that could not be written. The other results are not held up by it.
    """
    problems = []
    for name, axis in result.axes.items():
        if not axis.has_own_file:
            continue
        figures = maps(result.outputs[name])
        if not figures:
            continue
        path = result.folder / result.field_file(name)
        try:
            path.parent.mkdir(exist_ok=True)
            path.unlink(missing_ok=True)  # an older one must not pass for this study's
            if axis.mesh:
                axis.mesh.write(path, figures)
            else:
                rows = zip(axis.values, *figures.values())
                write_atomically(path, csv_text([axis.name, *figures], rows))
        except Exception as error:  # VTK fails in its own ways
            problems.append(catalogue.FIELD_NOT_WRITTEN(file=result.field_file(name), error=error))
    return problems


def stale_notes(folder: Path) -> list[Note]:
    """Return a warning if the folder's results are older than a study that was begun in it and has not finished."""
    if (folder / UNFINISHED).exists() and (folder / "results.json").exists():
        return [catalogue.STALE_RESULTS()]
    return []


def load_results(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the content of results.json, from this release or an earlier one. ``path`` may be its folder.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    dict

    Examples
    --------
    >>> with open("study.toml", "w") as file:
    ...     print('inputs.x = { law = "uniform", low = 0, high = 2 }', file=file)
    ...     print('outputs.y = { formula = "x" }', file=file)
    >>> folder = uq.run_study("study.toml").folder
    >>> uq.load_results(folder)["runs"]["ok"]
    20
    """
    file = Path(path)
    if file.is_dir():
        file = file / "results.json"
    data = read_bytes(file, _MOST_BYTES)
    try:
        content = json.loads(data)
        require_format(file, content["format"], FORMAT)
        # Look up what the commands rely on, so that a damaged file fails here.
        for output in content["outputs"].values():
            output["surrogates"]["file"]
        list(content["inputs"])
    except InputError:  # it is a ValueError too, but has a better message than the one below
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{file} is damaged. Run the study again to rewrite it; no run is repeated.") from None
    return content
