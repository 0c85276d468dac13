"""The survey's rules for rows and columns, and the two studies that show what a slope on average price can mean."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from orthofuse.pipeline.recipes.recipe import Recipe
from orthofuse.pipeline.schema import Params, Validate
from orthofuse.pipeline.validation import Expectation
from orthofuse.report.addendum import Addendum, Studies
from orthofuse.states import STATES, find_state
from orthofuse.study.columns import Columns, Selection
from orthofuse.table import formulas
from orthofuse.table.cells import matches
from orthofuse.table.table import Table

ID, USE, BILL, SOLAR, WEIGHT = "DOEID", "KWH", "DOLLAREL", "SOLAR", "NWEIGHT"
NOT_APPLICABLE = -2
MOST_CODES = 30


class Recs(Recipe):
    section = "recs"
    identifier = ID
    screening = {"max_missing": 0.4, "min_variance": 1e-8, "keep": 50}  # the paper's

    def selection(self) -> Selection:
        """A copy of the bill gives away neither use nor price alone, but it does with the other."""
        own, remedy = self.params.recs, " If this is not the RECS survey, set study.recipe to table."
        found = replace(super().selection(), row_rule=own.keep, barred=own.exclude, recode=self.recode, remedy=remedy)
        return replace(found, secrets=(BILL,), removes_leaks=True)

    def recode(self, name: str, column: pd.Series) -> pd.Series:
        """Codes become categories. Where a count does not apply it is 0; where a thermostat's does not, missing."""
        if not pd.api.types.is_float_dtype(column):
            return column
        if not matches(name, self.params.recs.numeric):
            return column.astype("category") if column.nunique() <= MOST_CODES else column
        if name.upper().startswith("DBT"):  # a design temperature can really be -2 degrees
            return column
        return column.replace(NOT_APPLICABLE, np.nan if name.upper().startswith("TEMP") else 0)

    def replicate_weights(self, columns: list[str]) -> list[str]:
        """EIA asks that the errors of weighted figures come from them."""
        found = [name for name in columns if re.fullmatch(rf"{WEIGHT}\d+", name, re.IGNORECASE)]
        return found if (self.params.study.weights or "").upper() == WEIGHT else []

    def side_studies(self, columns: Columns, frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
        study, own, table, find = self.params.study, self.params.recs, columns.table, columns.table.cells.find
        price, *others = study.treatment
        if not own.checks or study.model != "plm" or others or find(BILL) not in columns.sources(price):
            return {}
        use, bill = (columns.read(name)[frame.index] for name in (USE, BILL))
        made_up = placebo_bill(use, bill, frame[study.task], own.fixed_charge, own.rate_noise, self.params.seed)
        billed = table.with_frame(table.cells.frame.assign(**{find(BILL): made_up}))
        studies = {"placebo": frame.assign(**{price: formulas.read(billed, price, Table.numbers)})}
        if find(SOLAR) and 0 < (solar := columns.read(SOLAR)[frame.index] == 1).mean() < 1:
            studies["without_solar"] = frame[~solar]
        return studies

    def limits(self) -> dict[str, Validate]:
        return super().limits() | {"recs": self.params.recs}

    def task_checks(self, tasks: pd.DataFrame) -> tuple[pd.DataFrame, list[Expectation]]:
        task = self.params.study.task
        if task.lower() not in ("state_postal", "state_name"):
            return tasks, []
        codes = [state.code if (state := find_state(name)) and name in state else name + "?" for name in tasks.index]
        known = {"column": "state", "value_set": [state.code for state in STATES]}
        failure = f"'{task}' must hold US states: correct the rows"
        return tasks.assign(state=codes), [Expectation("ExpectColumnValuesToBeInSet", failure, known)]

    def plain_words(self, usual: Params) -> tuple[str | None, str | None]:
        study = self.params.study
        if study.outcome == usual.study.outcome and f"{BILL} / {USE}" in study.treatment[0]:
            return "household electricity use", "average price"
        return None, None

    def addendum(self, studies: Studies) -> Addendum:
        from orthofuse.pipeline.recipes.recs.addendum import addendum

        return addendum(studies)


def placebo_bill(
    use: pd.Series, bill: pd.Series, state: pd.Series, monthly: float, noise: float, seed: int
) -> pd.Series:
    """Synthetic bills for the real use: a fixed charge plus a rate drawn at random, to which nobody can respond."""
    rate = ((bill - 12 * monthly) / use).groupby(state).transform("median").clip(lower=0.01)
    return 12 * monthly + use * rate * np.exp(np.random.default_rng([seed, 12]).normal(0, noise, len(use)))
