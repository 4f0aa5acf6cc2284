"""Reading a study file, and refusing everything that can be refused before a run is paid for."""

import hashlib
import os
import re
import tomllib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._files import decode_text, guess_note, read_bytes
from .._numeric import Array
from ..design.plans import METHODS, MOST_ANNEALED
from ..errors import InputError, located, require, require_choice
from ..inputs.joint import Inputs
from ..simulators import cluster
from ..simulators.campaign import MANUAL
from ..simulators.command import Command, ExternalCode
from ..simulators.function import FileFunction
from ..simulators.outputs import Outputs
from ..simulators.queues import Queue
from ..surrogates.families import FAMILIES
from .learnt import LearntInputs, read_inputs
from .run_tables import read_runs
from .schema import ClusterSection, DesignSection, Heading, SimulatorSection, SurrogatesSection, parse
from .stages import STAGES
from .stages.base import Stage

LARGEST_STUDY = 5_000_000
_PLAUSIBLE_LAWS = 200
_SECTIONS = ["title", "seed", "encoding", "inputs", "copula", "simulator", "cluster", "outputs", "design", "surrogates"]


@dataclass
class Study:
    path: Path
    text: str
    title: str
    seed: int
    learnt: LearntInputs
    outputs: Outputs
    units: dict[str, str]
    simulator: SimulatorSection
    cluster: ClusterSection | None
    design: DesignSection
    candidates: list[str] | None
    encoding: str | None = None
    code: Any = None  # None when there is no [simulator]
    table: tuple[Array, Array] = field(init=False)  # the runs made earlier; NaN outputs mark the failed ones
    stages: list[Stage] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def inputs(self) -> Inputs:
        return self.learnt.inputs

    @property
    def can_run(self) -> bool:
        return self.code is not None or not self.outputs.direct

    def is_free(self, output: str) -> bool:
        """Whether an output is a formula of the inputs alone."""
        formula = self.outputs.formulas.get(output)
        return formula is not None and all(name in self.inputs.names or self.is_free(name) for name in formula.used)

    @property
    def design_runs(self) -> int:
        """How many runs the design adds to the table's."""
        if self.design.runs is None:
            return 0 if self.design.table else max(10 * len(self.inputs), 20)
        return max(self.design.runs - len(self.table[0]), 0) if self.can_run else 0

    @property
    def design_method(self) -> str:
        return self.design.method or ("maximin" if self.design_runs + len(self.table[0]) <= MOST_ANNEALED else "lhs")

    @property
    def default_out(self) -> Path:
        return self.path.parent / ("results" if self.path.stem == "study" else f"{self.path.stem}-results")

    @cached_property
    def plausible_laws(self) -> list[Inputs]:
        return self.learnt.plausible(_PLAUSIBLE_LAWS, self.rng("plausible laws"))

    def rng(self, *purpose: object) -> np.random.Generator:
        """A stream of its own for each purpose, so that adding an analysis changes no other."""
        return np.random.default_rng([self.seed, int.from_bytes(hashlib.sha256(repr(purpose).encode()).digest()[:8])])

    def queue(self) -> Queue:
        assert self.cluster is not None and self.cluster.type is not None
        named = self.cluster.model_dump(include={"queue", "account", "walltime"}, exclude_none=True)
        if self.cluster.type == "sge" and "account" in named:
            named["project"] = named.pop("account")
        resources = self.cluster.model_dump(include={"cores", "ranks", "memory", "prologue"})
        return Queue(kind=self.cluster.type, options=named | self.cluster.options, **resources)


def load_study(path: str | os.PathLike[str], *, detect_rounding: bool = True) -> Study:
    file = Path(path) / "study.toml" if Path(path).is_dir() else Path(path)
    data = read_bytes(file, LARGEST_STUDY)
    stated = re.search(
        rb"""^[ \t]*encoding[ \t]*=[ \t]*["']([\w-]+)["']""", re.split(rb"(?m)^[ \t]*\[", data)[0], re.MULTILINE
    )
    text, guessed = decode_text(data, file, stated[1].decode() if stated else None)
    guesses = [guess_note(file.name, text).replace(" (--encoding on the command line)", " on its first line")] * guessed
    with located(
        " ".join([str(file), *["(read as Windows-1252; state another encoding with the key encoding)"] * guessed])
    ):
        document = _parsed(text)
        for key in document:
            require_choice("section or key", key, [*_SECTIONS, *STAGES])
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
        study = Study(
            file, text, heading.title or file.resolve().stem, heading.seed, learnt,
            Outputs(specs, learnt.inputs.names, file.parent),
            {name: spec.get("unit", "") for name, spec in specs.items()},
            parse(SimulatorSection, document.get("simulator", {}), "simulator"),
            parse(ClusterSection, document["cluster"], "cluster") if "cluster" in document else None,
            parse(DesignSection, document.get("design", {}), "design"),
            parse(SurrogatesSection, document.get("surrogates", {}), "surrogates").candidates,
            encoding=heading.encoding, notes=[*guesses, *learnt.notes],
        )  # fmt: skip
        with located("surrogates.candidates"):
            for name in study.candidates or []:
                require_choice("surrogate", name, FAMILIES)
                FAMILIES[name].require_installed()
        with located("simulator"):
            study.code = _code(study, specs) if "simulator" in document else None
        _check_outputs(study)
        with located("design"):
            _read_design(study)
        with located("cluster"):
            _check_cluster(study)
        _read_stages(study, document)
    return study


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


def _code(study: Study, outputs: dict[str, Any]) -> Any:
    spec, base, names = study.simulator, study.path.parent, study.inputs.names
    kinds = [spec.command is not None, spec.python is not None, spec.manual]
    require(sum(kinds) == 1, "give exactly one of command, python and manual = true, or leave the section out.")
    require(
        spec.command is not None or not (spec.templates or spec.files or spec.links),
        "templates, files and links go with command.",
    )
    if spec.manual:
        return MANUAL
    code: Any
    if spec.command is None:
        code = FileFunction(spec.python or "", base, names, spec.timeout)
    else:
        files = {"templates": spec.templates, "files": spec.files, "links": spec.links}
        code = ExternalCode(
            Command(spec.command, outputs=outputs, timeout=spec.timeout, base=base, **files), names, study.encoding
        )
        sample = [study.inputs.point(x) for x in study.inputs.sample(20, 0).tolist()]
        study.notes += [note for template in code.all_templates for note in template.notes(sample)]
    if study.cluster is None:  # on a cluster the program may exist only on the nodes
        code.require_program()
    for word in getattr(code, "unlisted", []):
        study.notes.append(
            f"The command names {word}, which will not be in the run's folder. "
            "If it is an input, list it in templates or files."
        )
    used = code.used.union(*(formula.used for formula in study.outputs.formulas.values()))
    unused = [name for name in names if name not in used]
    if unused:
        study.notes.append(f"No template or argument uses {', '.join(unused)}, so the simulator cannot see them vary.")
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
    study.table = np.empty((0, len(study.inputs))), np.empty((0, len(study.outputs.names)))
    if design.table:
        path = study.path.parent / design.table
        study.table, notes = read_runs(path, study.inputs, study.outputs, study.units, design.dialect)
        study.notes += notes
    have = len(study.table[0])
    if not study.can_run and (design.runs or 0) > have:
        study.notes.append(
            f"The design asks for {design.runs} runs, but there is no simulator: only the table's {have} are used."
        )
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
        "give either scheduler (an address) or type (slurm, pbs or sge).",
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
            study.notes.append("The cluster runs without TLS, so anyone who can reach it can run code as you.")


def _read_stages(study: Study, document: dict[str, Any]) -> None:
    for key, kind in STAGES.items():
        given = document.get(key, kind.by_default)
        entries = [] if given is False else [{}] if given is True else given if isinstance(given, list) else [given]
        require(kind.many or len(entries) <= 1, f"{key} can be given only once; write it [{key}].")
        for number, entry in enumerate(entries, 1):
            place = f"{key} #{number}" if len(entries) > 1 else key
            stage = parse(kind, entry, place)
            with located(place):
                stage.outputs(study)
                stage.check(study)
            study.stages.append(stage)
