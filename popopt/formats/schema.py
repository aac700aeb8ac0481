"""The native project file, version 1."""

from __future__ import annotations

import typing
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from popopt import labels
from popopt.errors import InputError
from popopt.files.yaml_file import valued

VERSION = 1
Spec = TypeVar("Spec", bound=BaseModel)


def short_for(key: str) -> BeforeValidator:
    """Let a bare value stand for a mapping with this one key."""
    return BeforeValidator(lambda value: value if isinstance(value, dict) else {key: value})


Names = Annotated[list[str], BeforeValidator(lambda value: value if isinstance(value, list) else [value])]
Label = str | int | float | bool
# Where a number can stand beside text, the file's unquoted 1e3 is the number. Elsewhere the field's type decides.
Valued = BeforeValidator(valued)
Options = Annotated[dict[str, Any], Valued]
NumberOrColumn = Annotated[float | str | None, Valued]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, defer_build=True)

    def given(self, *besides: str) -> dict[str, Any]:
        """The keys that the file sets."""
        return {name: getattr(self, name) for name in sorted(self.model_fields_set) if name not in besides}


class FileSpec(Section):
    file: str
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    member: str | None = None
    skip_rows: int | None = Field(None, ge=0)
    header_rows: int = Field(1, ge=1, le=3)
    comments: bool | None = None
    plain: bool = False
    missing: Names = []
    zero: Names = []
    text: Names = []
    numbers: Names = []
    rename: dict[str, str] = {}
    where: str | None = None
    cut_prefix: dict[str, str] = {}
    number_rows: str | None = None


File = Annotated[FileSpec, short_for("file")]


class SampleSpec(Section):
    households: File | None = None
    persons: File | None = None
    id: str | None = None
    weight: str | None = None
    seed_area: str | None = None
    group_quarters: str | None = None
    person_link: str | None = None
    person_number: str | None = None
    absent_labels: Names = []


class OutlinesSpec(Section):
    file: Names = Field(min_length=1)
    level: str | None = None
    id: str | None = None
    layer: str | None = None
    where: str | None = None


class GeographySpec(Section):
    crosswalk: File
    levels: Names
    seed_level: str | None = None
    outlines: Annotated[OutlinesSpec, short_for("file")] | None = None


class LossSpec(Section):
    kind: Literal["absolute", "squared", "huber", "interval", "relative"]
    weight: float | None = None
    margin: float | None = None
    share: float | None = None
    threshold: float | None = None


class ValuesSpec(Section):
    value: float | None = None
    file: File | None = None
    column: str | None = None
    columns: list[str] | dict[str, Label | list[Label]] | None = None


Values = Annotated[ValuesSpec, short_for("value")]


class MarginSpec(ValuesSpec):
    confidence: float = Field(0.9, gt=0, lt=1)


class TargetSpec(ValuesSpec):
    name: str = ""
    level: str | None = None
    of: str = "households"
    by: Names = []
    where: str | None = None
    sum: str | None = None
    bins: dict[str, dict[str, tuple[float | None, float | None]]] = {}
    merge: dict[str, dict[str, list[Label]]] = {}
    hard: bool | None = None
    loss: Annotated[LossSpec, short_for("kind")] | None = None
    importance: Values | None = None
    standard_error: Values | None = None
    margin_of_error: Annotated[MarginSpec, short_for("value")] | None = None
    mean: str | None = None
    median: str | None = None
    quantile: tuple[str, float] | None = None
    share: bool = False
    percent: bool = False
    per: str | None = None
    relation: Literal["equal", "at_least", "at_most"] = "equal"
    up_to: Values | None = None


class BoundsSpec(Section):
    min_ratio: NumberOrColumn = None
    max_ratio: NumberOrColumn = None
    min_weight: NumberOrColumn = None
    max_weight: NumberOrColumn = None


class DivergenceSpec(Section):
    kind: Literal["entropy", "chi_square", "logit", "absolute_change", "squared_shares", "none"]
    lower: float | None = None
    upper: float | None = None
    phi_min: float | None = None
    phi_min_share: float | None = None


class BaseSpec(Section):
    file: File
    by: str


class NamedSpec(Section):
    name: str
    options: Options = {}


class SolverSpec(Section):
    name: str = "auto"
    tolerance: float | None = None
    max_iterations: int | None = None
    time_limit: float | None = None
    options: Options | None = None


class PopulationSimSpec(Section):
    tables: list[str] = []
    prefix: str = "final_"
    grouped: bool = True


class OutputSpec(Section):
    household_columns: list[str] | None = None
    person_columns: list[str] | None = None
    populationsim_id: str = "household_id"
    populationsim_households: str = "synthetic_households.csv"
    populationsim_persons: str = "synthetic_persons.csv"
    populationsim: PopulationSimSpec | None = None
    model: Literal["mps", "lp"] | None = None


class ScenarioSpec(Section):
    name: str
    targets: list[TargetSpec] = []
    scale: float | dict[str, float] = 1.0
    inherit: bool = True


class YearSpec(ScenarioSpec):
    year: int | None = None
    grow: dict[str, str] = {}


class RepopulateSpec(ScenarioSpec):
    mode: Literal["replace", "add", "adjust"]
    zones: list[Label] | None = None
    households: File | None = None
    persons: File | None = None
    id: str = "household_id"
    person_id: str = "person_id"


class DemandSpec(Section):
    name: str
    utilities: dict[str, str] = {}
    rates: dict[str, str] = {}
    of: Literal["households", "persons"] = "households"
    level: str | None = None
    weights: Literal["fractional", "whole"] = "fractional"


class LinksSpec(Section):
    mother: str | None = None
    father: str | None = None
    partner: str | None = None
    number: str | None = None
    couple: str | None = None
    parent: str | None = None
    female: str | None = None


class EvolutionSpec(Section):
    first_year: int
    last_year: int
    steps: list[dict[str, Any]]
    adult: str = "age >= 18"
    keep: list[int] = []
    links: LinksSpec = LinksSpec()


class CommonSpec(Section):
    version: int
    description: str = ""
    data: str = "."
    seed: int = 0


class ProjectSpec(CommonSpec):
    kind: Literal["sample", "register"] = "sample"
    sample: SampleSpec
    geography: GeographySpec | None = None
    targets: list[TargetSpec]
    bounds: BoundsSpec | None = None
    divergence: Annotated[DivergenceSpec, short_for("kind")] | None = None
    integer: bool = False
    categories: Names = []
    base: BaseSpec | None = None
    divergence_weights: str | None = None
    scale_prior: bool = True
    borrow: bool = False
    pool: Annotated[Any, Valued] = None  # `Problem` says what it can be
    prepare: list[Annotated[NamedSpec, short_for("name")]] = []
    method: Annotated[NamedSpec, short_for("name")] | None = None
    solver: Annotated[SolverSpec, short_for("name")] | None = None
    rounding: Annotated[NamedSpec, short_for("name")] | None = None
    output: OutputSpec | None = None
    scenarios: list[YearSpec] = []
    demand: list[DemandSpec] = []
    repopulate: list[RepopulateSpec] = []
    evolution: EvolutionSpec | None = None


def validate(kind: type[Spec], settings: dict[str, Any], source: str) -> Spec:
    version = settings.get("version")
    if str(version) not in (f"{VERSION}", f"{VERSION}.0"):
        remedy = "Upgrade popopt." if isinstance(version, int) and version > VERSION else f"Add `version: {VERSION}`."
        raise InputError(f"{source} has version {version}, and this popopt reads version {VERSION}. {remedy}")
    try:
        return kind.model_validate(settings)
    except pydantic.ValidationError as error:
        raise InputError(*dict.fromkeys(_message(kind, fault, source) for fault in error.errors())) from None


def _message(kind: type[BaseModel], fault: Any, source: str) -> str:
    *path, key = fault["loc"]
    if branch := next((index for index, part in enumerate(fault["loc"]) if "[" in str(part)), 0):
        # A key that has several forms fails once for each.
        place = ".".join(str(part + 1 if isinstance(part, int) else part) for part in fault["loc"][:branch])
        return (
            f"{source}: `{place}` has none of the forms that it can have. Is a value empty? Quote a label such as null."
        )
    place = ".".join(str(part + 1 if isinstance(part, int) else part) for part in (*path, key))
    if fault["type"] == "extra_forbidden":
        for part in path:
            if part in kind.model_fields:
                kind = _section(kind.model_fields[part].annotation) or kind
        return f"{source}: unknown key `{place}`. {labels.suggest(key, kind.model_fields)}"
    if fault["type"] == "missing":
        return f"{source}: `{place}` is missing. Add it."
    return f"{source}: `{place}` cannot be {str(fault['input'])[:60]!r}. {fault['msg']}."


def _section(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section, typing.get_args(annotation))), None)
