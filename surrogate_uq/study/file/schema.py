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
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


S = TypeVar("S", bound=Section)
_CURES = {
    "list_type": "write a list, in [square brackets]",
    "int_type": "write a whole number, without quotes or a point",
    "float_type": "write a number, without quotes",
    "string_type": "write text, in quotes",
    "bool_type": "write true or false",
    "dict_type": "write a table, in { braces }",
}


def parse(section: type[S], content: Any, place: str) -> S:
    require(isinstance(content, dict), f"{place} must be a table, written [{place}].")
    try:
        return section.model_validate(content)
    except ValidationError as failure:
        errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        error, key = errors[0], next(map(str, errors[0]["loc"]), "")
        if error["type"] == "extra_forbidden":
            raise InputError(f"{place}: {unknown('key', key, section.model_fields)}") from None
        if error["type"] == "missing":
            raise InputError(f"{place}: the key '{key}' is missing. Add it.") from None
        cure = _CURES.get(error["type"], error["msg"].replace("Input should", "it should"))
        raise InputError(f"{place}.{key}: got {error['input']!r:.60}; {cure}.".lstrip(".")) from None


class TableSection(Section):
    """The keys that go with a table, wherever one is named."""

    decimal: Decimal = None
    encoding: str | None = None
    columns: Annotated[list[str], Field(min_length=1)] | None = None

    @property
    def dialect(self) -> Dialect:
        return Dialect(self.decimal, self.encoding, self.columns)


class Heading(Section):
    encoding: str | None = None
    title: str = ""
    seed: Annotated[int, Field(ge=0)] = 0


class SimulatorSection(Section):
    command: list[str] | None = None
    python: str | None = None
    manual: bool = False
    templates: list[str] = []
    files: list[str] = []
    links: list[str] = []
    timeout: Positive | None = None
    retries: Annotated[int, Field(ge=0, le=100)] = 0
    workers: Count | None = None
    keep: Literal["all", "failed"] = "all"
    give_up_after: Count = 5


class ClusterSection(Section):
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
    runs: Annotated[int, Field(ge=0, le=10**7)] | None = None
    budget: Annotated[int, Field(ge=8, le=5000)] | None = None
    precision: Fraction | None = None
    method: str | None = None
    space: Literal["probability", "box"] = "probability"
    table: str | None = None
    failed: list[Any] = []  # runs that the user has found to be wrong
    trusted: list[Any] = []  # and to be true, however odd


class FidelitySection(TableSection):
    set: dict[str, int | float] = {}
    cost: Fraction | None = None
    runs: Count | None = None
    table: str | None = None
    command: list[str] | None = None
    python: str | None = None
    templates: list[str] | None = None
    files: list[str] | None = None
    links: list[str] | None = None
    timeout: Positive | None = None


class SurrogatesSection(Section):
    candidates: Annotated[list[str], Field(min_length=1)] | None = None
    discount_suspects: bool = True


class DataInput(TableSection):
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
    data: str
    family: str = "auto"
    inputs: list[str] | None = None
