"""What each parameter may be. The defaults are in params.yaml; a model's own keys may be left out of it."""

import re
from collections.abc import Callable, Container, Iterable
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, create_model, model_validator

from orthofuse.addresses import Address, is_address
from orthofuse.fusion.settings import KNOBS, Fusion
from orthofuse.models.catalogue import KEYS, MODELS, About, Option, Role, goes_with
from orthofuse.models.model import Model
from orthofuse.specification import Specification
from orthofuse.table.roles import WHOLE_TABLE


def _names(value: Any) -> Any:
    """One name or several, split at the commas outside brackets and backticks."""
    if isinstance(value, str):
        names, depth = [""], 0
        for part in re.findall(r"`[^`]*`|.", value, re.DOTALL):
            depth = max(depth + (part in ("(", "[")) - (part in (")", "]")), 0)
            names[-1:] = [names[-1], ""] if part == "," and not depth else [names[-1] + part]
        return [name.strip() for name in (value.split(",") if depth else names) if name.strip()]
    return [] if value is None else value


def _codes(value: Any) -> Any:
    """One code or several. YAML has already made numbers and dates of some."""
    if isinstance(value, dict):
        return value
    return [str(code) for code in (_names(value) if isinstance(value, str | list | None) else [value])]


def _number(value: Any) -> Any:
    """A flag's text as a number, where it is one."""
    return float(value) if isinstance(value, str) and re.fullmatch(r"\d*\.?\d+(e-?\d+)?", value) else value


def _one_of(choices: Callable[[], Iterable[str]]) -> AfterValidator:
    def check(value: str) -> str:
        if value not in choices():
            raise ValueError(f"it must be one of {', '.join(map(repr, choices()))}, not {value!r}")
        return value

    return AfterValidator(check)


def _rising(pair: list[float]) -> list[float]:
    if pair[0] > pair[1]:
        raise ValueError("the lowest value must come first")
    return pair


Text = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value), Field(min_length=1)]
Names = Annotated[list[Text], BeforeValidator(_names)]
Codes = Annotated[list[Text], BeforeValidator(_codes)]
Count = Annotated[int, Field(ge=1)]
Share = Annotated[float, Field(ge=0, le=1)]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Ranges = dict[str, Annotated[list[float], Field(min_length=2, max_length=2), AfterValidator(_rising)]]
Several = BeforeValidator(lambda value: _names(value) if isinstance(value, str | list) else [value])


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class Data(Section):
    source: Annotated[Text, AfterValidator(lambda text: Address(text) if is_address(text) else text)]
    query: Text | None
    sha256: Annotated[str, Field(pattern="^[0-9a-fA-F]{64}$")] | None
    url: Annotated[Text, AfterValidator(Address)]
    filter: Text | None
    files: Names | None
    sheet: Text | list[Text] | None
    encoding: Text | None
    decimal: Literal[".", ","] | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    missing: Codes | dict[Text, Codes] | None
    part_rows: Count | None


class _StudySection(Section):
    """The keys that the stages read by name. `StudySection` adds any others that the models declare."""

    recipe: Literal["recs", "table"]
    model: Annotated[str, _one_of(lambda: MODELS)]
    task: Annotated[Text, BeforeValidator(lambda name: WHOLE_TABLE if name is None else name)]
    outcome: Text | None
    treatment: Names
    covariates: Literal["rest", "none"] | Names
    instrument: Names
    pre_outcome: Text | None
    unit: Text | None
    time: Text | None
    weights: Text | None
    replicate_weights: Names
    replicate_scale: Positive | None
    groups: Text | Annotated[list[Text], Field(max_length=2)] | None
    strata: Text | None
    nest: Names
    mix: Text | None
    id: Text | None
    estimate: Text | None
    std_error: Text | None
    categorical: Names
    exclude: Names
    allow: Names
    leak_r2: Annotated[float, Field(gt=0, le=1)]
    standardise: bool

    def group_columns(self, columns: Container[str]) -> list[str]:
        """Text with a comma names two columns, unless it is the name of one of these."""
        return [self.groups] if isinstance(self.groups, str) and self.groups in columns else _names(self.groups)

    @property
    def about(self) -> About:
        return MODELS[self.model]

    @property
    def uses_arms(self) -> bool:
        return bool(self.about.kind.uses_arms)

    def given(self) -> dict[str, Any]:
        """The models' roles and options that are set."""
        return {key: value for key in KEYS if (value := getattr(self, key)) not in (None, [])}

    @property
    def long_panel(self) -> bool:
        """Whether the time is that of a difference in differences, rather than of a series."""
        long = self.unit is not None or self.pre_outcome is None
        return "unit" in self.about.keys and long and self.time is not None

    @model_validator(mode="after")
    def _roles_agree(self) -> Self:
        if (self.estimate is None) != (self.std_error is None):
            raise ValueError("estimate and std_error go together")
        if self.estimate is None and not (self.outcome and (self.treatment or "adopted" in self.given())):
            raise ValueError("give outcome and treatment, or estimate and std_error")
        if self.estimate is not None and self.task == WHOLE_TABLE:
            raise ValueError("a table of summaries needs task, the column that names each of them")
        if self.estimate is not None and self.recipe == "recs":
            raise ValueError("a table of summaries needs the recipe 'table'")
        of_rows = "groups", "strata", "weights", "replicate_weights", "replicate_scale", "time", "mix", *KEYS
        for key in (key for key in of_rows if self.estimate is not None and getattr(self, key) not in (None, [])):
            raise ValueError(
                f"{key} needs rows: a table of summaries is taken as independent estimates, with their errors as "
                "given. Leave it out, and combine any dependent estimates into one first"
            )
        # The library checks instrument and pre_outcome.
        for key in self.given().keys() - set(self.about.keys) - {"instrument", "pre_outcome"}:
            raise ValueError(goes_with(key) + "; for dependent rows use groups" * (key == "unit"))
        if self.standardise and (not self.about.slope or self.estimate):
            slopes = " and ".join(repr(name) for name, about in MODELS.items() if about.slope)
            raise ValueError(f"standardise goes with the models {slopes}")
        return self


def _field(kind: Role | Option) -> Any:
    if isinstance(kind, Role) and kind.words:
        return Annotated[float | str | None, BeforeValidator(_number)]
    if isinstance(kind, Role):
        return Names if kind.several else Text | None
    if kind.count:
        return Annotated[int, Field(ge=0, strict=False)] | None
    choices = kind.choices
    return Annotated[str, _one_of(lambda: choices)] | None if choices else str | int | float | bool | None


if TYPE_CHECKING:
    StudySection = _StudySection
else:
    _added = {key: _field(kind) for key, kind in KEYS.items() if key not in _StudySection.model_fields}
    StudySection = create_model("StudySection", __base__=_StudySection, __module__=__name__, **_added)


class Validate(Section):
    min_rows: Count
    max_missing: Share
    ranges: Ranges


class RecsSection(Validate):
    keep: Text | None
    exclude: dict[str, Names]
    numeric: Names
    checks: bool
    fixed_charge: Amount
    rate_noise: Positive


class Screen(Section):
    max_missing: Share | None
    min_variance: Amount | None
    keep: Count | None


class Nuisance(Section):
    learner: Literal["auto", "own", "lightgbm", "linear"]
    folds: Annotated[int, Field(ge=2)] | str
    repeats: Count
    clip: Annotated[float, Field(ge=0, lt=0.5)]
    strict: bool

    @model_validator(mode="after")
    def _given_folds_stand(self) -> Self:
        if isinstance(self.folds, str) and self.folds != "single" and self.repeats > 1:
            raise ValueError("folds from a column cannot be repeated")
        return self


class Pilot(Section):
    kind: Literal["own", "plugin"] | dict[Text, float | list[float]]


class Fuse(Section):
    rule: Literal["auto", "paper", "fixed"]
    c_w: Positive
    gamma: Amount
    tau: Amount
    epsilon: Amount
    penalty: Amount | None
    scale: Literal["sum", "mean", "precision"] | None
    solver: Literal["native", "cvxpy"]


class Report(Section):
    title: Text | None
    outcome: Text | None
    treatment: Text | None
    site: Text | None
    traits: Names
    traits_file: Text | None
    experiment: Text
    level: Annotated[float, Field(gt=0, lt=1)]
    weighting: Literal["auto", "tasks", "rows", "random effects", "precision"]
    ids: bool
    minimum_count: Count


class CheckSection(Section):
    replicates: Annotated[int, Field(ge=6)]


class Output(Section):
    work: Text
    reports: Text
    study: Text | None


class Compute(Section):
    workers: Count | None
    dask: Text | None
    timeout: Positive


class Tuning(Section):
    gamma: Annotated[list[Amount], Several, Field(min_length=1)]
    c_w: Annotated[list[Positive], Several, Field(min_length=1)]
    tau: Annotated[list[Amount], Several, Field(min_length=1)]
    epsilon: Annotated[list[Amount], Several, Field(min_length=1)]


class Simulation(Section):
    seed: Annotated[int, Field(ge=0)]
    replicates: Count
    protocols: Annotated[list[Literal["paper", "default"]], Several, Field(min_length=1)]
    models: Annotated[list[Literal["plm", "ate", "did", "did_low_noise"]], Several, Field(min_length=1)]
    deltas: Annotated[list[Positive], Several, Field(min_length=1)]
    size: Annotated[float, Field(ge=0.02, le=100)]
    spread: Amount


class Params(Section):
    seed: Annotated[int, Field(ge=0)]
    data: Data
    study: StudySection
    recs: RecsSection
    validation: Validate = Field(alias="validate")
    screen: Screen
    nuisance: Nuisance
    pilot: Pilot
    fuse: Fuse
    report: Report
    check: CheckSection
    output: Output
    compute: Compute
    tuning: Tuning
    simulation: Simulation
    # The name of a workspace's file of them, which is "" for params.yaml.
    origin: str | None = Field(None, exclude=True)

    def model(self) -> Model:
        study, kind = self.study, self.study.about.kind
        offered = study.given() | {"clip": self.nuisance.clip, "time": study.time if study.long_panel else None}
        return kind(**{item.name: offered[item.name] for item in fields(kind) if item.name in offered})

    def specification(self, columns: Container[str] = ()) -> Specification:
        """`columns` are the table's, where they are known."""
        study, nuisance, model = self.study, self.nuisance, self.model()
        shown: Any = {"seed": self.seed, "level": self.report.level, "weighting": self.report.weighting}
        if study.estimate:
            return Specification(study.task, nest=study.nest, fusion=self.fusion(), **shown)
        same = "task outcome treatment instrument pre_outcome weights strata replicate_weights replicate_scale"
        return Specification(
            **study.model_dump(include={*same.split(), "nest", "mix"}),
            **nuisance.model_dump(exclude={"clip"}),
            **shown,
            covariates=[] if study.covariates == "none" else study.covariates,
            model=model,
            classifier=nuisance.learner if model.uses_arms and not model.known_propensity else None,
            fusion=self.fusion(),
            groups=study.group_columns(columns) or None,
            time=None if study.long_panel else study.time,
        )

    def roles(self, columns: Container[str] = ()) -> dict[str, list[str]]:
        """The columns or formulas of each role that is filled, but for replicate weights, which may be patterns."""
        if (study := self.study).estimate and study.std_error:
            return {
                "task": [study.task],
                "estimate": [study.estimate],
                "std_error": [study.std_error],
                "nest": study.nest,
            }
        return replace(self.specification(columns), replicate_weights=None).roles.by_role()

    def fusion(self) -> Fusion:
        idle = None if self.fuse.rule == "paper" else set(KNOBS)
        return Fusion(**self.fuse.model_dump(exclude=idle), pilots=self.pilot.kind)

    def flat(self, *keys: str) -> dict[str, Any]:
        """The values under these dotted keys, each by its own dotted key."""
        values: dict[str, Any] = {}
        for name, section in self.model_dump(by_alias=True).items():
            values |= {f"{name}.{key}": item for key, item in section.items()} if name != "seed" else {name: section}
        return {name: value for name, value in values.items() if name in keys or name.partition(".")[0] in keys}
