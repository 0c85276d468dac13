"""A study's looks at a growing table: the headline's confidence sequence, and the findings that hold over them all."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import stdtridf

from orthofuse.answers.tables import inference
from orthofuse.inference.sequences import Finding, sequence_margin, sides_apart

if TYPE_CHECKING:
    from orthofuse.result import Result

FOR_TASKS = 0.2  # of the chance of any false finding. The headline has the rest, which widens it by only 3%.


@dataclass(frozen=True)
class Looks:
    headline: pd.DataFrame  # as `Result.looks`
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


def with_look(earlier: Looks | None, result: "Result", time: str) -> Looks:
    """Adds a result. It replaces any looks at the same data, or at as many rows or more, as when rows were mended."""
    tasks, level, d = result.tasks.drop_duplicates("task"), result._level, len(result._terms)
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


def _apart(result: "Result", growth: np.ndarray, alpha: float) -> pd.DataFrame:
    """None, where the test of their differences is withheld."""
    table = result.tasks[["task", "term"]].assign(side=0)
    if len(growth) > 1 and not np.isnan(result.heterogeneity["p_value"]):
        sides = [sides_apart(term, growth, alpha) for term in result._estimates("its looks").terms()]
        table["side"] = np.column_stack(sides).ravel()
    return table[table["side"] != 0]
