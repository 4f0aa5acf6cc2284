"""The sections of a study file, and errors that name the key and the cure."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ...core.errors import InputError, require, unknown
from ...tables.table import Dialect

Count = Annotated[int, Field(ge=1, le=10**10)]
Positive = Annotated[float, Field(gt=0)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Decimal = Literal[".", ","] | None


class Section(BaseModel):
    """A table of a study file, whose keys are the fields. An unknown key or a value of another type is refused."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


S = TypeVar("S", bound=Section)
_CURES = {  # by the type of pydantic's error
    "list_type": "write a list, in [square brackets]",
    "int_type": "write a whole number, without quotes or a point",
    "float_type": "write a number, without quotes",
    "string_type": "write text, in quotes",
    "bool_type": "write true or false",
    "dict_type": "write a table, in { braces }",
}


def parse(section: type[S], content: Any, place: str) -> S:
    """Return ``content`` as a ``section``, or raise an ``InputError`` that names ``place``, the key and the cure."""
    require(isinstance(content, dict), f"{place} must be a table, written [{place}].")
    try:
        return section.model_validate(content)
    except ValidationError as failure:
        raise InputError(_first_fault(failure, section, place)) from None


def parse_if_given(section: type[S], document: dict[str, Any], key: str) -> S | None:
    """Return the file's table named ``key`` as a ``section``, or None if the file has no such table."""
    if key not in document:
        return None
    return parse(section, document[key], key)


def _first_fault(failure: ValidationError, section: type[Section], place: str) -> str:
    """Return the message for one of pydantic's errors. An unknown key comes first: it may be a missing one misspelt."""
    error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    key = ""
    if error["loc"]:
        key = str(error["loc"][0])
    if error["type"] == "extra_forbidden":
        return f"{place}: {unknown('key', key, section.model_fields)}"
    if error["type"] == "missing":
        return f"{place}: the key '{key}' is missing. Add it."
    cure = _CURES.get(error["type"], error["msg"].replace("Input should", "it should"))
    return f"{place}.{key}: got {error['input']!r:.60}; {cure}.".lstrip(".")  # the heading's place is ""


class TableSection(Section):
    """A section that names a file of data, with the keys that say how to read it."""

    decimal: Decimal = None
    encoding: str | None = None
    columns: Annotated[list[str], Field(min_length=1)] | None = None

    @property
    def dialect(self) -> Dialect:
        return Dialect(self.decimal, self.encoding, self.columns)


class Heading(Section):
    """The keys above the first section."""

    encoding: str | None = None
    title: str = ""
    seed: Annotated[int, Field(ge=0)] = 0


class SimulatorSection(Section):
    """The keys under [simulator] that every kind of simulator takes. A kind's own keys are the fields of its class."""

    timeout: Positive | None = None
    retries: Annotated[int, Field(ge=0, le=100)] = 0
    workers: Count | None = None
    keep: Literal["all", "failed"] = "all"
    give_up_after: Count = 5


class ClusterSection(Section):
    """[cluster]: the address of a Dask scheduler, or a batch queue and what each of its jobs asks for."""

    scheduler: str | None = None
    type: Literal["slurm", "pbs", "sge", "lsf", "htcondor"] | None = None
    jobs: Count = 10
    cores: Count | None = None
    ranks: Count = 1
    memory: str | None = None
    queue: str | None = None
    account: str | None = None
    walltime: str | None = None
    prologue: list[str] = []
    options: dict[str, Any] = {}


class DesignSection(TableSection):
    """[design]: a fixed number of ``runs`` or an adaptive design's ``budget``, and any ``table`` of earlier runs."""

    runs: Annotated[int, Field(ge=0, le=10**7)] | None = None
    budget: Annotated[int, Field(ge=8, le=5000)] | None = None
    precision: Fraction | None = None
    method: str | None = None
    space: Literal["probability", "box"] = "probability"
    table: str | None = None
    failed: list[Any] = []  # runs that the user has found to be wrong
    trusted: list[Any] = []  # runs that the user has found to be true, however odd


class FidelitySection(TableSection):
    """[[fidelity]]: how a coarse level differs from the full simulator.

    All its fields go into digests in the run store, so adding one changes the stored format.
    """

    set: dict[str, int | float] = {}  # other values for constant inputs
    cost: Fraction | None = None  # of one run, as a share of a full run's
    runs: Count | None = None
    table: str | None = None
    command: list[str] | None = None
    python: str | None = None
    templates: list[str] | None = None
    files: list[str] | None = None
    links: list[str] | None = None
    timeout: Positive | None = None


class SurrogatesSection(Section):
    """[surrogates]: the arguments of ``AutoSurrogate`` that a study may set."""

    candidates: Annotated[list[str], Field(min_length=1)] | None = None
    discount_suspects: bool = True


class DataInput(TableSection):
    """An entry under [inputs] whose law is learnt from a column of measurements."""

    data: str
    column: str | Count | None = None
    law: str = "auto"
    method: Literal["mle", "moments"] = "mle"
    criterion: Literal["aic", "bic"] = "aic"
    low: float | None = None
    high: float | None = None
    bandwidth: Positive | None = None
    truncate: Any = None
    resolution: Annotated[float, Field(ge=0)] | None = None
    no_data: float | list[float] | None = None
    unit: str = ""


class DataCopula(TableSection):
    """A [copula] that is fitted to a table of joint measurements."""

    data: str
    family: str = "auto"
    inputs: list[str] | None = None
