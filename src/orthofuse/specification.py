"""What is estimated, and how. Arguments and parameters both build this, and a result saves it."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import LEVEL
from orthofuse.errors import SettingsError
from orthofuse.fusion.settings import Fusion, as_fusion
from orthofuse.models.adapter import Loss, as_model
from orthofuse.models.model import Model, SiteDesign
from orthofuse.models.plm import PLM
from orthofuse.nuisance.estimators import is_estimator
from orthofuse.table.roles import WHOLE_TABLE, Roles, as_list

OF_SUMMARIES = "fusion", "seed", "level", "weighting"  # all that bears on a table of estimates


@dataclass(frozen=True)
class Specification:
    """The arguments of `fit`, but for the data and the executor. With no outcome, those of `fuse`."""

    task: Any = None
    outcome: Any = None
    treatment: Any = None
    covariates: Any = ()
    model: Model = field(default_factory=PLM)
    learner: Any = None
    classifier: Any = None
    folds: int | str = 5
    fusion: Fusion = Fusion()
    seed: int = 0
    weights: Any = None
    groups: Any = None
    repeats: int = 1
    pre_outcome: Any = None
    instrument: Any = None
    strict: bool = False
    level: float = LEVEL
    time: Any = None
    replicate_weights: Any = None
    replicate_scale: float | None = None
    weighting: str = "auto"
    strata: Any = None
    nest: Any = None
    mix: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.level, Real) or not 0 < float(self.level) < 1:
            raise SettingsError(f"level must lie between 0 and 1, such as 0.95 for 95% intervals, not {self.level!r}.")
        check_weighting(self.weighting)
        if self.fold_column is not None and self.repeats != 1:
            raise SettingsError("Folds from a column cannot be repeated. Give folds a count, or leave repeats at 1.")
        if self.mix is not None and not self.model.transports:
            raise SettingsError("mix goes with the model 'plm', or 'ate' as a difference over all rows. Leave it out.")

    @property
    def fold_column(self) -> str | None:
        return self.folds if isinstance(self.folds, str) and self.folds != "single" else None

    @property
    def roles(self) -> Roles:
        same = "outcome", "covariates", "pre_outcome", "weights", "strata", "time", "replicate_scale"
        roles = Roles(
            **{name: getattr(self, name) for name in same},
            task=WHOLE_TABLE if self.task is None else self.task,
            treatment=as_list(self.treatment),
            nest=as_list(self.nest),
            instrument=as_list(self.instrument),
            groups=as_list(self.groups) or None,
            folds=self.fold_column,
            replicates=as_list(self.replicate_weights),
        )
        return self.model.with_columns(roles)

    @property
    def site_design(self) -> SiteDesign | None:
        return None if self.outcome is None else self.model.site_design(self.roles)

    @property
    def follows_units(self) -> bool:
        """Whether a panel's units are scored, and not the table's rows."""
        return self.model.follows_units and not self.site_design

    @property
    def linked_by(self) -> list[Any]:
        """The columns whose values mark dependent rows. A panel's units do, unless there are groups."""
        return as_list(self.groups) or list(self.roles.panel[: self.follows_units])

    def arguments(self) -> dict[str, Any]:
        """As a result keeps them. A learner, a loss or a table of the user's own is only named."""
        names = OF_SUMMARIES if self.outcome is None else [item.name for item in fields(self)]
        given = vars(self) | ({"mix": "a table"} if isinstance(self.mix, Mapping) else {})
        return {name: _plain(given[name]) for name in names}


def specify(model: str | Loss = "plm", fusion: str | Fusion = "auto", **others: Any) -> Specification:
    """From arguments as a user gives them."""
    others |= {key: list(value) for key, value in others.items() if isinstance(value, Iterator)}
    return Specification(model=as_model(model), fusion=as_fusion(fusion), **others)


def check_weighting(wanted: str, offered: tuple[str, ...] = ("tasks", "rows", "random effects", "precision")) -> None:
    if wanted not in (choices := ("auto", *offered)):
        raise SettingsError(f"weighting must be one of {', '.join(map(repr, choices))} here, not {wanted!r}.")


def _plain(value: Any) -> Any:
    if isinstance(value, Model) and not (value.about and type(value) is value.about.kind):
        return value.name
    if isinstance(value, Model | Fusion) and is_dataclass(value):
        return type(value)(**{item.name: _plain(getattr(value, item.name)) for item in fields(value) if item.compare})
    if hasattr(value, "columns") or hasattr(value, "__arrow_c_stream__"):
        return f"a table of {len(value):,} rows"
    if isinstance(value, Mapping):
        return {key if isinstance(key, str | float | int) else str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.generic):
        return _plain(value.item())
    if value is None or isinstance(value, str | int | float):
        return value
    if pd.api.types.is_list_like(value) and not is_estimator(value):
        return [_plain(item) for item in value]
    return re.sub(r"\s+at 0x\w+", "", " ".join(str(value).split()))
