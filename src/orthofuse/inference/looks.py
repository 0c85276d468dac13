"""A study's looks at a growing table: the headline's confidence sequence, and the findings that hold over them all."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtr, stdtridf, stdtrit

from orthofuse.arrays import Array
from orthofuse.inference.answers import Answers
from orthofuse.inference.estimates import Term, as_chi_square
from orthofuse.inference.tables import inference

FOR_TASKS = 0.2  # of the chance of any false finding. The headline has the rest, which widens it by only 3%.


class Finding(NamedTuple):
    kind: str  # "effect", "moved" or "task"
    term: str
    side: int
    which: object = None  # the task, or the look at which the effect moved


def boundary(alpha: float, growth: Array) -> Array:
    """For z², once the information is `growth` times that at the first look.

    Robbins and Siegmund (1970): a Brownian motion W has W(t)² / t ≥ a² + log t, for some t ≥ 1, with the chance
    2 (1 − Φ(a) + a φ(a)). That is the tail of a chi-square with three degrees of freedom, at a².
    """
    return chdtri(3, alpha) + np.log(np.maximum(growth, 1))


def sequence_margin(se: Array, df: Array, size: Array, alpha: float) -> Array:
    """For each of the looks in turn: Student's margin at the boundary's tail.

    The information has grown at least as the size has, since a first look with few events has too small an error.
    """
    growth = np.maximum((se[0] / se) ** 2, size / size[0])
    return -stdtrit(df, ndtr(-np.sqrt(boundary(alpha, growth)))) * se


def sides_apart(term: Term, growth: Array, alpha: float) -> Array:
    """1 for a task that is clearly above the others' plain average, −1 below, and else 0. Bonferroni's, over tasks."""
    m = len(term.values)
    gap, shocks = ((each - each.mean(0)) * m / (m - 1) for each in (term.values, term.loadings))
    variance = term.variance + (term.variance.sum() - term.variance) / (m - 1) ** 2 + (shocks**2).sum(1)
    square = as_chi_square(gap**2 / variance, np.minimum(term.df, term.shared_df))
    return np.sign(gap).astype(int) * (square > boundary(alpha / m, growth))


@dataclass(frozen=True)
class Looks:
    headline: pd.DataFrame  # as `Answers.looks`
    apart: pd.DataFrame  # task, term, side, size: when each was first clearly apart from the others

    def findings(self) -> list[Finding]:
        """Where the effects are zero, the chance of there ever being one is at most one less the level."""
        found = []
        for term, rows in self.headline.groupby("term", sort=False):
            floor, ceiling = -np.inf, np.inf  # of what the intervals since the last move have in common
            for look, low, high in rows[["look", "sequence_low", "sequence_high"]].itertuples(index=False):
                if side := (low > 0) - (high < 0):
                    found.append(Finding("effect", str(term), side))
                if side := (low > ceiling) - (high < floor):
                    found.append(Finding("moved", str(term), side, look))
                floor, ceiling = (low, high) if side else (max(floor, low), min(ceiling, high))
        found += [Finding("task", row.term, row.side, row.task) for row in self.apart.itertuples()]
        return list(dict.fromkeys(found))


def with_look(earlier: Looks | None, result: Answers, time: str) -> Looks:
    """Adds a result. It replaces any looks at the same data, or at as many rows or more, as when rows were mended."""
    tasks, level, d = result.tasks.drop_duplicates("task"), result.level, len(result.terms)
    counted = tasks["n"].notna().all()
    size = float(tasks["n"].sum() if counted else (tasks["own_se"] ** -2.0).sum())
    now = result.headline[["term", "estimate", "se"]]
    margins = (result.headline["ci_high"] - now["estimate"]) / now["se"]
    data, df = result.settings["data hash"], stdtridf((1 + level) / 2, margins.to_numpy())
    looks = now.assign(time=time, sha256=data, size=size, df=df)
    if earlier is not None:
        if (same := earlier.headline["sha256"] == data).any():
            looks["time"] = earlier.headline["time"][same].iloc[0]
        kept = earlier.headline[(earlier.headline["size"] < size) & ~same]
        looks = pd.concat([kept[looks.columns], looks], ignore_index=True)
    # A task's rows bound how far its information has grown since any first look.
    growth = tasks["n"].to_numpy(float) if counted else np.full(len(tasks), size / looks["size"].iloc[0])
    apart = _apart(result, growth, FOR_TASKS * (1 - level) / d).assign(size=size)
    if earlier is not None:
        apart = pd.concat([earlier.apart[earlier.apart["size"].isin(kept["size"])], apart])
    return Looks(
        _with_limits(looks, level, (1 - FOR_TASKS) * (1 - level) / d),
        apart.drop_duplicates(["task", "term", "side"], ignore_index=True),
    )


def _with_limits(looks: pd.DataFrame, level: float, alpha: float) -> pd.DataFrame:
    centre, sequence = looks["estimate"], pd.Series(np.nan, looks.index)
    for _, rows in looks.groupby("term"):
        se, df, size = rows[["se", "df", "size"]].to_numpy().T
        sequence[rows.index] = sequence_margin(se, df, size, alpha)
    low, high = inference(centre, looks["se"], level, looks["df"])[2:4]
    look = pd.factorize(looks["size"])[0] + 1
    return looks.assign(look=look)[["look", "time", "sha256", "size", "term", "estimate", "se", "df"]].assign(
        ci_low=low, ci_high=high, sequence_low=centre - sequence, sequence_high=centre + sequence
    )


def _apart(result: Answers, growth: np.ndarray, alpha: float) -> pd.DataFrame:
    """None, where the test of their differences is withheld."""
    table = result.tasks[["task", "term"]].assign(side=0)
    if len(growth) > 1 and not np.isnan(result.heterogeneity["p_value"]):
        sides = [sides_apart(term, growth, alpha) for term in result.estimates_for("its looks").terms()]
        table["side"] = np.column_stack(sides).ravel()
    return table[table["side"] != 0]
