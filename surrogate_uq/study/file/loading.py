"""Reading a study file, and refusing everything that can be refused before a run is paid for."""

import os
import re
import tomllib
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core import catalogue
from ...core.errors import InputError, located, require, require_choice
from ...core.files import decode_text, guess_note, read_bytes
from ...core.notes import Note
from ...design.plans import METHODS, MOST_ANNEALED
from ...inputs.joint import Inputs
from ...simulators.execution import cluster
from ...simulators.outputs.definitions import Outputs
from ...simulators.run_table import RunTable
from ...surrogates.selection.auto import checked_bounds
from ...surrogates.selection.families import FAMILIES
from ..simulator_kinds.absent import NoSimulator
from ..simulator_kinds.base import Setup
from ..simulator_kinds.choosing import chosen_kind, coarse_kind, read_settings
from ..simulator_kinds.registry import KINDS
from .earlier_runs import read_runs
from .learnt import read_inputs
from .marks import Marks
from .schema import ClusterSection, DesignSection, FidelitySection, Heading, SurrogatesSection, parse, parse_if_given
from .study import CoarseLevel, Study

LARGEST_STUDY = 5_000_000  # bytes
_SECTIONS = [
    "title",
    "seed",
    "encoding",
    "inputs",
    "copula",
    "simulator",
    "cluster",
    "outputs",
    "design",
    "surrogates",
    "fidelity",
]
_LEVEL_SIMULATOR_KEYS = {"command", "python", "templates", "files", "links", "timeout"}  # of [[fidelity]]
_SECTION_START = re.compile(rb"^[ \t]*\[", re.MULTILINE)
_ENCODING_KEY = re.compile(rb"""^[ \t]*encoding[ \t]*=[ \t]*["']([\w-]+)["']""", re.MULTILINE)


def read_study(
    path: str | os.PathLike[str], analyses: Sequence[str], detect_rounding: bool
) -> tuple[Study, dict[str, Any]]:
    """Return the checked study, and the file's whole content. ``path`` is the file, or a folder with a study.toml.

    The sections named in ``analyses`` are allowed, and left to the caller. ``detect_rounding`` says whether
    measurements that look rounded are fitted as intervals.
    """
    file = Path(path)
    if file.is_dir():
        file = file / "study.toml"
    data = read_bytes(file, LARGEST_STUDY)
    text, guessed = decode_text(data, file, _stated_encoding(data))
    place = str(file)
    notes = []
    if guessed:
        place += " (read as Windows-1252; state another encoding with the key encoding)"
        notes.append(guess_note(file.name, text, " on its first line"))

    with located(place):
        document = _parse_toml(text)
        for key in document:
            require_choice("section or key", key, [*_SECTIONS, *analyses])
        study = _parse_sections(file, text, document, notes, detect_rounding)
        with located("surrogates.candidates"):
            _check_candidates(study)
        _read_simulator(study, document.get("simulator"))
        with located("design"):
            _read_design(study)
        with located("cluster"):
            _check_cluster(study)
        _read_levels(study, document.get("fidelity", []))
    return study, document


def _stated_encoding(data: bytes) -> str | None:
    """Return the value of the key ``encoding`` above the first section, which is needed before the file is decoded."""
    heading = _SECTION_START.split(data)[0]
    found = _ENCODING_KEY.search(heading)
    if found is None:
        return None
    return found[1].decode()


def _parse_toml(text: str) -> dict[str, Any]:
    """Return the content of a TOML text, or raise an ``InputError`` that shows the faulty line and a likely cure."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its brackets are nested too deeply.") from None
    except ValueError as error:
        line = _faulty_line(text, str(error))
        message = f"this is not valid TOML: {error}"
        if line:
            message += f", in: {line}"
        raise InputError(f"{message}\n{_likely_cure(line)}") from None


def _faulty_line(text: str, message: str) -> str:
    """Return the start of the line that a message ending "(at line 3, column 7)" names, or "" if it names none."""
    if "(at line" not in message:
        return ""
    number = int(message.split()[-3].rstrip(","))
    return text.split("\n")[number - 1].strip()[:100]


def _likely_cure(line: str) -> str:
    """Return advice for a line that is not valid TOML."""
    if "\u00a0" in line or "\u202f" in line:
        return "Replace its no-break spaces with plain ones."
    key = line.partition("=")[0].strip()
    if not key.isascii():
        return "Put names that have accents or spaces in quotes."
    if "\\" in line:
        return "Write patterns and paths with backslashes in 'single quotes'."
    return "Numbers take a decimal point, and text takes straight quotes."


def _parse_sections(file: Path, text: str, document: dict[str, Any], notes: list[Note], detect_rounding: bool) -> Study:
    """Return a study with its inputs, outputs and settings, but no simulator, earlier runs or coarse levels yet."""
    heading_keys = {key: document[key] for key in Heading.model_fields if key in document}
    heading = parse(Heading, heading_keys, "")
    learnt = read_inputs(document.get("inputs"), document.get("copula"), file.parent, detect_rounding)
    specs = document.get("outputs", {})
    _check_output_entries(specs)
    no_runs = RunTable(
        X=np.empty((0, len(learnt.inputs))),
        outputs=dict.fromkeys(specs, np.empty(0)),
        numbers=np.empty(0, int),
        ok=np.empty(0, bool),
    )
    return Study(
        path=file,
        text=text,
        title=heading.title or file.resolve().stem,
        seed=heading.seed,
        learnt=learnt,
        outputs=Outputs(specs, learnt.inputs.names, file.parent, learnt.inputs.columns.levels),
        units={name: spec.get("unit", "") for name, spec in specs.items()},
        simulator=read_settings(document.get("simulator", {})),
        cluster=parse_if_given(ClusterSection, document, "cluster"),
        design=parse(DesignSection, document.get("design", {}), "design"),
        surrogates=parse(SurrogatesSection, document.get("surrogates", {}), "surrogates"),
        table=no_runs,
        encoding=heading.encoding,
        notes=[*notes, *learnt.notes],
    )


def _check_output_entries(specs: Any) -> None:
    """Check the form of [outputs], and the keys that ``Outputs`` does not read: ``unit`` and ``bounds``."""
    require(
        isinstance(specs, dict) and specs, "the section [outputs] is missing or empty. Name each output, as in y = {}."
    )
    for name, spec in specs.items():
        require(isinstance(spec, dict), f'outputs.{name} must be a table, such as {{ formula = "..." }}.')
        require(isinstance(spec.get("unit", ""), str), f"outputs.{name}: unit must be text in quotes.")
        with located(f"outputs.{name}"):
            checked_bounds(spec.get("bounds"))


def _check_candidates(study: Study) -> None:
    """Refuse a family of surrogates that is unknown, or whose library is not installed."""
    for name in study.surrogates.candidates or []:
        require_choice("surrogate", name, FAMILIES)
        FAMILIES[name].require_installed()


def _read_simulator(study: Study, content: dict[str, Any] | None) -> None:
    """Set the study's ``kind`` and ``code`` from its [simulator] section, and check the outputs against them."""
    setup = _setup(study)
    with located("simulator"):
        if content is not None:
            study.kind = chosen_kind(content)
        study.code = study.kind.build(setup)
    study.kind.check_outputs(setup)


def _setup(study: Study) -> Setup:
    """Return the parts of the study that its kind of simulator is shown."""
    return Setup(
        folder=study.path.parent,
        inputs=study.inputs,
        outputs=study.outputs,
        timeout=study.simulator.timeout,
        encoding=study.encoding,
        on_cluster=study.cluster is not None,
        has_table=bool(study.design.table),
        notes=study.notes,
    )


def _read_design(study: Study) -> None:
    """Check [design], and set the study's ``table`` of earlier runs and its ``marks``."""
    design = study.design
    require(design.runs is None or not design.budget, "give runs for a design of that size, or budget; not both.")
    require(design.budget or not design.precision, "precision needs a budget, the most runs to make. Add one.")
    require(study.can_run or not design.budget, "budget needs a simulator, and the study only has a table. Remove it.")

    if design.table:
        path = study.path.parent / design.table
        study.table, notes = read_runs(path, study.inputs, study.outputs, study.units, design.dialect)
        study.notes += notes
    study.marks = Marks.read(design.failed, design.trusted)
    study.notes += study.marks.notes

    n_earlier = len(study.table)
    if not study.can_run and (design.runs or 0) > n_earlier:
        study.notes.append(catalogue.NO_SIMULATOR(runs=design.runs, have=n_earlier))
    require_choice("method", study.design_method, METHODS)
    total = n_earlier + study.design_runs
    require(total >= 1, "runs must be at least 1.")
    if study.design_method == "maximin" and study.design_runs:
        require(total <= MOST_ANNEALED, f'maximin is limited to {MOST_ANNEALED} runs. Use "lhs" or "sobol".')


def _check_cluster(study: Study) -> None:
    """Refuse a [cluster] section that is inconsistent, or that this simulator or installation cannot use."""
    section = study.cluster
    if section is None:
        return
    has_scheduler = section.scheduler is not None
    has_queue = section.type is not None
    require(
        has_scheduler != has_queue, "give either scheduler (an address) or type (slurm, pbs, sge, lsf or htcondor)."
    )
    if has_scheduler:
        require(
            section.model_fields_set <= {"scheduler", "jobs"},
            "with a scheduler, its workers' resources are set where they start.",
        )
    usable = " or ".join(key for key, kind in KINDS.items() if kind.starts_runs)
    require(study.kind.starts_runs, f"a cluster needs {usable} under [simulator].")
    cluster.require_dask(has_queue)
    if has_queue:
        study.queue().job_script()  # writing the script checks the queue's settings
        if not study.queue().encrypted:
            study.notes.append(catalogue.NO_ENCRYPTION())


def _read_levels(study: Study, entries: Any) -> None:
    """Add to ``study.levels`` the coarse level of each [[fidelity]] section."""
    if not isinstance(entries, list):
        entries = [entries]
    for number, entry in enumerate(entries, 1):
        place = f"fidelity #{number}"
        section = parse(FidelitySection, entry, place)
        with located(place):
            level = _coarse_study(study, section)
        study.notes += [note for note in level.notes if note not in study.notes]
        study.levels.append(CoarseLevel(section, level))


def _coarse_study(fine: Study, section: FidelitySection) -> Study:
    """Return a study of one coarse level: the full one with other constants, another simulator or a table."""
    own_keys = section.model_dump(include=_LEVEL_SIMULATOR_KEYS, exclude_none=True)
    _check_level(fine, section, own_keys)

    folder = fine.path.parent
    level = replace(
        fine,
        learnt=copy(fine.learnt),
        kind=NoSimulator(),
        code=None,
        table=fine.table[np.arange(0)],
        notes=[],
        levels=[],
    )
    level.learnt.inputs = Inputs(fine.inputs.laws | section.set, fine.inputs.copula, units=fine.inputs.units)
    level.outputs = Outputs(fine.outputs.specs, fine.inputs.names, folder, fine.inputs.columns.levels)
    if section.table:
        level.table, level.notes = read_runs(
            folder / section.table, level.inputs, level.outputs, fine.units, section.dialect, coarse=True
        )
        return level

    names_a_simulator = any(key in KINDS for key in own_keys)
    require(
        names_a_simulator or fine.kind.starts_runs,
        "there is no simulator to run at this level. Give it a command, python or table.",
    )
    if section.timeout is not None:
        level.simulator = fine.simulator.model_copy(update={"timeout": section.timeout})
    setup = _setup(level)
    level.kind = coarse_kind(fine.kind, own_keys)
    level.code = level.kind.build(setup)
    level.kind.check_outputs(setup)
    require(
        section.cost or section.runs or fine.kind.starts_runs,
        "give its cost or its runs, since the full runs cannot be timed here.",
    )
    return level


def _check_level(fine: Study, section: FidelitySection, own_keys: dict[str, Any]) -> None:
    """Refuse a level that does not differ from the full simulator. ``own_keys`` replace those under [simulator]."""
    require(
        section.set or section.table or own_keys.keys() - {"timeout"},
        "say how it differs from the full simulator: set, command, python, templates or table.",
    )
    if section.table:
        require(not own_keys and not section.runs, "a table holds all of this level's runs. Remove the other keys.")
    for name, value in section.set.items():
        require_choice("constant", name, fine.inputs.columns.constants)
        if len(section.set) == 1 and not own_keys:  # this constant is the only difference
            require(value != fine.inputs[name].median(), f"{name} is {value:g} in the full simulator too.")
