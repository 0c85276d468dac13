"""The recipe for any table. Its methods are the places where a recipe plugs into the stages."""

from collections.abc import Mapping
from typing import Any, ClassVar

import pandas as pd

from orthofuse.pipeline.schema import Params, Validate
from orthofuse.pipeline.validation import Expectation
from orthofuse.report.addendum import Addendum, Studies
from orthofuse.study.columns import Columns, Selection


class Recipe:
    section: ClassVar[str | None] = None  # of the parameters, where it has its own
    identifier: str | None = None  # a column that must be unique
    # Where a limit of the stage screen is not set. Any cut can lose a confounder, so none is made unasked.
    screening: Mapping[str, Any] = {"max_missing": 1.0, "min_variance": 0.0, "keep": None}

    def __init__(self, params: Params) -> None:
        self.params = params

    def selection(self) -> Selection:
        study = self.params.study
        listed = study.covariates if isinstance(study.covariates, list) and not study.estimate else []
        covariates = None if study.covariates == "rest" and not study.estimate else listed
        return Selection(
            covariates, self.params.data.filter, study.id, study.categorical, study.exclude, study.allow, study.leak_r2
        )

    def replicate_weights(self, columns: list[str]) -> list[str]:
        """Those of these columns that give the errors, where the parameters name none."""
        return []

    def side_studies(self, columns: Columns, frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Other versions of the study's roles, to be fitted beside it."""
        return {}

    def limits(self) -> dict[str, Validate]:
        """Validation's limits, by their section of the parameters. The strictest holds."""
        return {"validate": self.params.validation}

    def task_checks(self, tasks: pd.DataFrame) -> tuple[pd.DataFrame, list[Expectation]]:
        """More expectations of the tasks, and the table with any columns that they read."""
        return tasks, []

    def plain_words(self, usual: Params) -> tuple[str | None, str | None]:
        """For the outcome and the treatment. `usual` holds the built-in parameters."""
        return None, None

    def addendum(self, studies: Studies) -> Addendum:
        """What the report adds."""
        return Addendum()
