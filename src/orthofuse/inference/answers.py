"""The record of what was found. `Result` adds the ways to extend, show and save it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from orthofuse.arrays import LEVEL
from orthofuse.errors import DataError, SettingsError, some
from orthofuse.inference.estimates import Estimates
from orthofuse.models.model import Words
from orthofuse.specification import Specification

MOST_IN_A_MATRIX = 5000  # tasks, whose pairs take 200 MB


@dataclass(frozen=True)
class Subject:
    """What the effect is of, so that it can be put in words."""

    task: str  # the column
    outcome: str = ""
    treatments: list[str] = field(default_factory=list)
    words: Words | None = None  # the model's; None where tasks came as estimates and errors
    slope: bool = False
    standardised: bool = False
    given_title: str | None = None
    outcome_words: str | None = None
    treatment_words: str | None = None
    site_words: str | None = None
    synthetic: bool = False

    @classmethod
    def of(cls, spec: Specification) -> Self:
        if spec.outcome is None:
            return cls(str(spec.task))
        roles, about, design = spec.roles, spec.model.about, spec.site_design
        words, slope = design.words if design else spec.model.words, bool(about and about.slope)
        if spec.mix is not None:
            words = replace(words, estimand="It is for one mix of people in every task, and not for the task's own.")
        return cls(str(roles.task), str(spec.outcome), list(map(str, roles.treatment)), words, slope)


@dataclass(frozen=True, eq=False, kw_only=True)
class Details:
    """What the report and later questions need. A result of format 1 has only the first two."""

    subject: Subject
    nearest: sparse.csr_array  # (m, K), the chance that each cluster's estimate is the nearest to a task's effect
    estimates: Estimates | None = None
    overall: pd.DataFrame | None = None
    headline: pd.DataFrame | None = None
    spread: pd.DataFrame | None = None
    influence: pd.DataFrame | None = None
    influential_rows: pd.DataFrame | None = None
    distribution: pd.DataFrame = field(default_factory=pd.DataFrame)  # effect, density, term
    exposure: pd.DataFrame = field(default_factory=pd.DataFrame)  # to hidden confounders
    benchmark: pd.DataFrame = field(default_factory=pd.DataFrame)  # the strongest covariate
    traits: pd.DataFrame = field(default_factory=pd.DataFrame)  # a row for each task
    trait_columns: pd.DataFrame = field(default_factory=pd.DataFrame)  # the trait behind each column
    trait_fit: pd.DataFrame = field(default_factory=pd.DataFrame)
    looks_apart: pd.DataFrame | None = None  # when each task was first clearly apart from the others


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Answers:
    """docs/api.md describes each field."""

    tasks: pd.DataFrame
    clusters: pd.DataFrame
    verdict: str
    explanation: str
    heterogeneity: dict[str, float]
    candidates: pd.DataFrame
    diagnostics: pd.DataFrame
    left_out: pd.DataFrame
    dropped: dict[str, int]
    notes: list[str]
    stability: dict[str, float] | None
    convergence: dict[str, Any]
    settings: dict[str, Any]
    specification: dict[str, Any] | None = None
    least_squares: pd.DataFrame | None = None
    mantel_haenszel: pd.DataFrame | None = None
    moderators: pd.DataFrame | None = None
    explained: pd.DataFrame | None = None
    nesting: pd.DataFrame | None = None
    composition: pd.DataFrame | None = None
    events: pd.DataFrame | None = None
    group_time: pd.DataFrame | None = None
    paths: pd.DataFrame | None = None
    donors: pd.DataFrame | None = None
    looks: pd.DataFrame | None = None
    check: pd.DataFrame | None = None
    details: Details

    def with_tables(self, tables: Mapping[str, Any]) -> Self:
        """Each goes to the field of its name, here or among the details."""
        inner = {name: table for name, table in tables.items() if name in Details.__dataclass_fields__}
        outer = {name: table for name, table in tables.items() if name not in inner}
        return replace(self, details=replace(self.details, **inner), **outer)

    def estimates_for(self, wanted: str) -> Estimates:
        if self.details.estimates is None:
            raise DataError(
                f"This result is too old to give {wanted}: format 1 did not keep the estimates' joint errors. Run the "
                "analysis again."
            )
        return self.details.estimates

    @property
    def overall(self) -> pd.DataFrame:
        """The effect overall: `term, weighting, estimate, se, ci_low, ci_high, p_value`.

        The weighting "tasks" is the effect in the average one of these tasks, and "rows" that for the average row, by
        any survey weights. "random effects" is the mean of a wider population of tasks like these, by REML.
        """
        self.estimates_for("the overall effect")
        return self.details.overall

    @property
    def headline(self) -> pd.DataFrame:
        """The average that the summary, the report and MLflow lead with: the columns of `overall`, a row for each term.

        Its weighting is "tasks", unless noisy tasks would drown that. It is then "precision", which aims at the same
        average of these tasks with the weights of random effects. Where effects follow their errors it stays "tasks".
        """
        # The first results of format 2 led with the plain one.
        plain = self.overall[self.overall["weighting"] == "tasks"].reset_index(drop=True)
        return plain if self.details.headline is None else self.details.headline

    @property
    def spread(self) -> pd.DataFrame:
        """The deviation of true effects, and where a new task's would fall.

        The columns are `term, sd, sd_low, sd_high, new_low, new_high`.
        """
        self.estimates_for("the spread")
        return self.details.spread

    @property
    def influence(self) -> pd.DataFrame:
        """The plain average with each task left out, and how far the task's own estimate rests on three rows.

        The columns are `task, term, average_without, se_without`. From rows there are also the shares that the three
        hold of the treatment's `variation` and of the estimate's `variance`, the estimate `without_rows`, and whether
        the task is `fragile`: the first share is a third or more, or the second two thirds.
        """
        self.estimates_for("each task's influence")
        return self.details.influence

    @property
    def influential_rows(self) -> pd.DataFrame | None:
        """Those rows of the fragile tasks: `task, term, row, label, variation, variance`. Rows count from 1."""
        self.estimates_for("its influential rows")
        return self.details.influential_rows

    @property
    def terms(self) -> list[str]:
        return self.tasks["term"].unique().tolist()

    @property
    def level(self) -> float:
        return self.settings.get("level", LEVEL)  # the first results did not record it

    @property
    def recommended(self) -> str | None:
        """Which intervals for clusters should be quoted: "pooled", "robust", or none at all."""
        if not np.isfinite(self.tasks["robust_low"]).any():
            return None
        # The first results had no robust intervals for clusters.
        return "pooled" if self.verdict == "separated" or "robust_low" not in self.clusters else "robust"

    def coclustering(self, tasks: Sequence[Any] | None = None) -> pd.DataFrame:
        """The probability that two tasks' effects are nearest to the same cluster, for all tasks or those named.

        Parameters
        ----------
        tasks
            Their names. By default all, if there are at most 5,000.

        Returns
        -------
        pandas.DataFrame
            With a row and a column for each task.

        Examples
        --------
        >>> orthofuse.fuse([0, 0, 9], [0.1, 0.1, 0.1]).coclustering([0, 2]).round(2).to_numpy().tolist()
        [[1.0, 0.0], [0.0, 1.0]]
        """
        names = pd.Index(self.tasks["task"].unique(), name="task")
        chosen = np.arange(len(names)) if tasks is None else names.get_indexer(list(tasks))
        if tasks is not None and (chosen < 0).any():
            raise SettingsError(
                f"The result has no task {some(t for t, k in zip(tasks, chosen, strict=True) if k < 0)}."
            )
        if len(chosen) > MOST_IN_A_MATRIX:
            raise SettingsError(f"The matrix holds up to {MOST_IN_A_MATRIX:,} tasks. Name the ones that you need.")
        factor = self.details.nearest[chosen]
        matrix = np.minimum((factor @ factor.T).toarray(), 1.0)
        np.fill_diagonal(matrix, 1.0)
        return pd.DataFrame(matrix, index=names[chosen], columns=names[chosen])
