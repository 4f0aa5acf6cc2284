"""Reading a study file, and refusing everything that can be refused before a run is paid for."""

import os
import re
import tomllib
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ...core import catalogue
from ...core.errors import InputError, located, require, require_choice
from ...core.files import decode_text, guess_note, read_bytes
from ...design.plans import METHODS, MOST_ANNEALED
from ...inputs.joint import Inputs
from ...simulators.campaign import MANUAL
from ...simulators.coupling.command import Command, ExternalCode
from ...simulators.coupling.function import FileFunction
from ...simulators.execution import cluster
from ...simulators.outcome import SEED
from ...simulators.outputs.definitions import Outputs
from ...simulators.run_table import RunTable
from ...surrogates.selection.auto import checked_bounds
from ...surrogates.selection.families import FAMILIES
from .learnt import read_inputs
from .marks import Marks
from .run_tables import read_runs
from .schema import ClusterSection, DesignSection, FidelitySection, Heading, SimulatorSection, SurrogatesSection, parse
from .study import Study

LARGEST_STUDY = 5_000_000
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


def read_study(
    path: str | os.PathLike[str], analyses: Sequence[str], detect_rounding: bool
) -> tuple[Study, dict[str, Any]]:
    """The study, and the file's content, whose sections named in ``analyses`` are left to the caller."""
    file = Path(path) / "study.toml" if Path(path).is_dir() else Path(path)
    data = read_bytes(file, LARGEST_STUDY)
    stated = re.search(
        rb"""^[ \t]*encoding[ \t]*=[ \t]*["']([\w-]+)["']""", re.split(rb"(?m)^[ \t]*\[", data)[0], re.MULTILINE
    )
    text, guessed = decode_text(data, file, stated[1].decode() if stated else None)
    guesses = [guess_note(file.name, text, " on its first line")] * guessed
    with located(
        " ".join([str(file), *["(read as Windows-1252; state another encoding with the key encoding)"] * guessed])
    ):
        document = _parsed(text)
        for key in document:
            require_choice("section or key", key, [*_SECTIONS, *analyses])
        heading = parse(Heading, {key: document[key] for key in Heading.model_fields if key in document}, "")
        learnt = read_inputs(document.get("inputs"), document.get("copula"), file.parent, detect_rounding)
        specs = document.get("outputs", {})
        require(
            isinstance(specs, dict) and specs,
            "the section [outputs] is missing or empty. Name each output, as in y = {}.",
        )
        for name, spec in specs.items():
            require(isinstance(spec, dict), f'outputs.{name} must be a table, such as {{ formula = "..." }}.')
            require(isinstance(spec.get("unit", ""), str), f"outputs.{name}: unit must be text in quotes.")
            with located(f"outputs.{name}"):
                checked_bounds(spec.get("bounds"))
        study = Study(
            path=file,
            text=text,
            title=heading.title or file.resolve().stem,
            seed=heading.seed,
            learnt=learnt,
            outputs=Outputs(specs, learnt.inputs.names, file.parent, learnt.inputs.columns.levels),
            units={name: spec.get("unit", "") for name, spec in specs.items()},
            simulator=parse(SimulatorSection, document.get("simulator", {}), "simulator"),
            cluster=parse(ClusterSection, document["cluster"], "cluster") if "cluster" in document else None,
            design=parse(DesignSection, document.get("design", {}), "design"),
            surrogates=parse(SurrogatesSection, document.get("surrogates", {}), "surrogates"),
            table=RunTable(
                np.empty((0, len(learnt.inputs))),
                dict.fromkeys(specs, np.empty(0)),
                np.empty(0, int),
                np.empty(0, bool),
            ),
            encoding=heading.encoding,
            notes=[*guesses, *learnt.notes],
        )
        with located("surrogates.candidates"):
            for name in study.surrogates.candidates or []:
                require_choice("surrogate", name, FAMILIES)
                FAMILIES[name].require_installed()
        with located("simulator"):
            study.code = _code(study, specs) if "simulator" in document else None
        _check_outputs(study)
        with located("design"):
            _read_design(study)
        with located("cluster"):
            _check_cluster(study)
        entries = document.get("fidelity", [])
        for number, entry in enumerate(entries if isinstance(entries, list) else [entries], 1):
            section = parse(FidelitySection, entry, f"fidelity #{number}")
            with located(f"fidelity #{number}"):
                study.levels.append((section, _level(study, section, specs)))
    return study, document


def _level(study: Study, section: FidelitySection, specs: dict[str, Any]) -> Study:
    own = section.model_dump(include={"command", "python", "templates", "files", "links", "timeout"}, exclude_none=True)
    require(
        section.set or section.table or own.keys() - {"timeout"},
        "say how it differs from the full simulator: set, command, python, templates or table.",
    )
    require(
        not section.table or not (own or section.runs), "a table holds all of this level's runs. Remove the other keys."
    )
    for name, value in section.set.items():
        require_choice("constant", name, study.inputs.columns.constants)
        require(
            value != study.inputs[name].median() or len(section.set) > 1 or own,
            f"{name} is {value:g} in the full simulator too.",
        )
    level = replace(study, learnt=copy(study.learnt), table=study.table[np.arange(0)], notes=[], levels=[], code=None)
    level.learnt.inputs = Inputs(study.inputs.laws | section.set, study.inputs.copula, units=study.inputs.units)
    level.outputs = Outputs(specs, study.inputs.names, study.path.parent, study.inputs.columns.levels)
    if section.table:
        level.table, level.notes = read_runs(
            study.path.parent / section.table, level.inputs, level.outputs, study.units, section.dialect, coarse=True
        )
    elif own.keys() & {"command", "python"} or study.code not in (None, MANUAL):
        blank = {"command": None, "python": None, "manual": False} if own.keys() & {"command", "python"} else {}
        level.simulator = study.simulator.model_copy(
            update=blank | ({"templates": [], "files": [], "links": []} if "python" in own else {}) | own
        )
        level.code = _code(level, specs)
        _check_outputs(level)
        require(
            section.cost or section.runs or study.code not in (None, MANUAL),
            "give its cost or its runs, since the full runs cannot be timed here.",
        )
    else:
        raise InputError("there is no simulator to run at this level. Give it a command, python or table.")
    study.notes += [note for note in level.notes if note not in study.notes]
    return level


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its brackets are nested too deeply.") from None
    except ValueError as error:
        words = str(error).split()
        line = text.split("\n")[int(words[-3].rstrip(",")) - 1].strip()[:100] if "(at line" in str(error) else ""
        hint = "Numbers take a decimal point, and text takes straight quotes."
        hint = "Write patterns and paths with backslashes in 'single quotes'." if "\\" in line else hint
        hint = (
            "Put names that have accents or spaces in quotes." if not line.partition("=")[0].strip().isascii() else hint
        )
        hint = "Replace its no-break spaces with plain ones." if "\u00a0" in line or "\u202f" in line else hint
        raise InputError(f"this is not valid TOML: {error}{f', in: {line}' if line else ''}\n{hint}") from None


def _code(study: Study, outputs: dict[str, Any]) -> ExternalCode | FileFunction | Literal["manual"]:
    spec, base, names = study.simulator, study.path.parent, study.inputs.names
    kinds = [spec.command is not None, spec.python is not None, spec.manual]
    require(sum(kinds) == 1, "give exactly one of command, python and manual = true, or leave the section out.")
    require(
        spec.command is not None or not (spec.templates or spec.files or spec.links),
        "templates, files and links go with command.",
    )
    if spec.manual:
        return MANUAL
    code: ExternalCode | FileFunction
    if spec.command is None:
        code = FileFunction(spec.python or "", base, names, spec.timeout)
    else:
        files = {"templates": spec.templates, "files": spec.files, "links": spec.links}
        code = ExternalCode(
            Command(spec.command, outputs=outputs, timeout=spec.timeout, base=base, **files),
            names,
            study.encoding,
            study.inputs.columns.levels,
        )
        sample = [{SEED: 1} | study.inputs.point(x) for x in study.inputs.sample(20, 0).tolist()]
        study.notes += [note for template in code.all_templates for note in template.notes(sample)]
    if study.cluster is None:  # on a cluster the program may exist only on the nodes
        code.require_program()
    for word in code.unlisted if isinstance(code, ExternalCode) else []:
        study.notes.append(catalogue.UNLISTED_FILE(word=word))
    used = code.used.union(*(formula.used for formula in study.outputs.formulas.values()))
    unused = [name for name in names if name not in used]
    if unused:
        study.notes.append(catalogue.UNUSED_INPUTS(listed=", ".join(unused)))
    return code


def _check_outputs(study: Study) -> None:
    outputs, command = study.outputs, study.simulator.command is not None
    for name in outputs.readers:
        require(
            command or (study.code is None and study.design.table),
            f"outputs.{name} is read from a run folder, which needs command under [simulator].",
        )
    if study.code is None:  # the table holds them
        outputs.direct, outputs.readers = [*outputs.direct, *outputs.readers], {}
    for name in outputs.direct:
        require(not command, f"outputs.{name}: say where the command writes it, with regex, json, column or python.")
        require(
            study.code or study.design.table,
            f"outputs.{name} has no source. Give it a formula, or add [simulator] or a table under [design].",
        )
    require(
        study.code is None or outputs.direct or outputs.readers,
        "every output is a formula. Remove [simulator], or add an output of it.",
    )


def _read_design(study: Study) -> None:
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
    have = len(study.table)
    if not study.can_run and (design.runs or 0) > have:
        study.notes.append(catalogue.NO_SIMULATOR(runs=design.runs, have=have))
    require_choice("method", study.design_method, METHODS)
    total = have + study.design_runs
    require(total >= 1, "runs must be at least 1.")
    require(
        study.design_method != "maximin" or not study.design_runs or total <= MOST_ANNEALED,
        f'maximin is limited to {MOST_ANNEALED} runs. Use "lhs" or "sobol".',
    )


def _check_cluster(study: Study) -> None:
    spec = study.cluster
    if spec is None:
        return
    require(
        (spec.scheduler is None) != (spec.type is None),
        "give either scheduler (an address) or type (slurm, pbs, sge, lsf or htcondor).",
    )
    require(
        spec.type or spec.model_fields_set <= {"scheduler", "jobs"},
        "with a scheduler, its workers' resources are set where they start.",
    )
    require(study.code not in (None, MANUAL), "a cluster needs command or python under [simulator].")
    cluster.require_dask(spec.type is not None)
    if spec.type:
        study.queue().job_script()
        if not study.queue().encrypted:
            study.notes.append(catalogue.NO_ENCRYPTION())
