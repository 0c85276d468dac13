"""The recipe for any table. Its methods are the places where a recipe plugs into the stages."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

if TYPE_CHECKING:
    from orthofuse.data.validation import Check
    from orthofuse.machinery.columns import Columns
    from orthofuse.machinery.schema import Params, Validate
    from orthofuse.report.page import Addendum, Studies


class Recipe:
    section: ClassVar[str | None] = None  # of the parameters, where it has its own
    remedy = ""  # added to the error for a column that is not there
    identifier: str | None = None  # a column that must be unique
    removes_leaks = False  # rather than letting validation stop the run
    # Where a limit of the stage screen is not set. Any cut can lose a confounder, so none is made unasked.
    screening: Mapping[str, Any] = {"max_missing": 1.0, "min_variance": 0.0, "keep": None}

    def __init__(self, params: "Params") -> None:
        self.params = params

    def barred(self) -> dict[str, list[str]]:
        """Patterns of columns that never reach a learner, by reason."""
        return {}

    def row_rule(self) -> str | None:
        """A formula that usable rows satisfy."""
        return None

    def recode(self, name: str, column: pd.Series) -> pd.Series:
        return column

    def replicate_weights(self, columns: list[str]) -> list[str]:
        """Those of these columns that give the errors, where the parameters name none."""
        return []

    def secrets(self) -> list[str]:
        """Columns besides the outcome and treatments that no predictor may give away."""
        return []

    def side_studies(self, columns: "Columns", frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Other versions of the study's roles, to be fitted beside it."""
        return {}

    def limits(self) -> dict[str, "Validate"]:
        """Validation's limits, by their section of the parameters. The strictest holds."""
        return {"validate": self.params.validation}

    def task_checks(self, tasks: pd.DataFrame) -> tuple[pd.DataFrame, list["Check"]]:
        """More expectations of the tasks, and the table with any columns that they read."""
        return tasks, []

    def plain_words(self, usual: "Params") -> tuple[str | None, str | None]:
        """For the outcome and the treatment. `usual` holds the built-in parameters."""
        return None, None

    def addendum(self, studies: "Studies") -> "Addendum":
        """What the report adds."""
        from orthofuse.report.page import Addendum

        return Addendum()
