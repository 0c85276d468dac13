"""The result's tables as text cells under plain headings. A heading that ends in a space is a column of words."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from orthofuse.errors import some
from orthofuse.report.rounding import Rounding, number, p_value
from orthofuse.report.story import Story
from orthofuse.table.cells import as_text
from orthofuse.terminal import short

Cells = Callable[[Any, Rounding], dict[str, Any]]


def _table(story: Story, table: pd.DataFrame, cells: Cells) -> pd.DataFrame:
    shown = pd.DataFrame([cells(row, story.rounded[str(row.term)]) for row in table.itertuples()], dtype=str)
    if len(story.terms) > 1:
        shown.insert(1, "Term ", table["term"].tolist())
    return shown


def overall(story: Story) -> pd.DataFrame:
    def cells(row: Any, rounded: Rounding) -> dict[str, Any]:
        return {
            "Weighting ": story.weighting(row.weighting)[0],
            "Estimate": rounded(row.estimate),
            f"{story.percent} interval": rounded.span(row.ci_low, row.ci_high),
            "p": p_value(row.p_value),
        }

    return _table(story, story.averages(), cells)


def clusters(story: Story, named: int) -> pd.DataFrame:
    """With the intervals that the verdict recommends, and this many of each cluster's members."""

    def cells(row: Any, rounded: Rounding) -> dict[str, Any]:
        figures = {}
        if story.result.recommended == "pooled":
            figures = {
                "Estimate": rounded(row.estimate),
                f"{story.percent} interval": rounded.span(row.ci_low, row.ci_high),
            }
            figures["p, against no effect"] = p_value(row.p_value)
        elif story.result.recommended:
            figures = {"Average": rounded(row.robust_estimate)}
            figures[f"Robust {story.percent} interval"] = rounded.span(row.robust_low, row.robust_high)
        members = some(map(short, row.members), named) if row.term == story.terms[0] else ""
        return {"Cluster ": row.cluster, story.sites.capitalize(): f"{row.size:,}", **figures, "Members ": members}

    return _table(story, story.result.clusters, cells)


def tasks(story: Story, table: pd.DataFrame) -> pd.DataFrame:
    """Some rows of the result's tasks."""
    several = story.result.recommended and story.result.tasks["cluster"].any()

    def cells(row: Any, rounded: Rounding) -> dict[str, Any]:
        found = {
            f"{story.site.capitalize()} ": as_text(row.task),
            "Estimate": rounded(row.robust_estimate),
            f"Robust {story.percent} interval": rounded.span(row.robust_low, row.robust_high),
        }
        if hasattr(row, "rank_low"):
            found |= {"Rank": f"{row.rank_low:,} to {row.rank_high:,}", "q": p_value(row.q_value)}
        found[f"On its own (error{' of the log' * rounded.ratio})"] = (
            f"{rounded(row.own_estimate)} ({rounded.plain(row.own_se)})"
        )
        if hasattr(row, "observed_estimate"):
            found["As observed (error)"] = f"{rounded(row.observed_estimate)} ({rounded.plain(row.observed_se)})"
        chance = ">99%" if row.membership > 0.99 else f"{row.membership:.0%}"
        return found | ({"Cluster (chance)": f"{row.cluster} ({chance})"} if several else {})

    return _table(story, table, cells)


def moderators(story: Story) -> pd.DataFrame:
    def cells(row: Any, _: Rounding) -> dict[str, Any]:
        estimate, se, low, high = (number(value, row.se) for value in (row.estimate, row.se, row.ci_low, row.ci_high))
        figures = {"Slope": estimate, "Error": se, f"{story.percent} interval": f"{low} to {high}"}
        return {"Trait ": row.trait, **figures, "p": p_value(row.p_value)}

    assert story.result.moderators is not None
    return _table(story, story.result.moderators, cells)


def check(story: Story) -> pd.DataFrame:
    def cells(row: Any, _: Rounding) -> dict[str, Any]:
        rounded = Rounding(2) if row.measure != "bias" else lambda value: number(value, row.mc_error)
        figures = {
            "Value": rounded(row.value),
            "Monte Carlo error": rounded(row.mc_error),
            "Limit": Rounding(2)(row.limit),
        }
        outcome = "" if row.measure == "bias" else "passed" if row.passed else "FAILED"
        return {"Test ": row.test, "Measure ": story.words.say(row.measure), **figures, "Outcome ": outcome}

    return _table(story, story.result.check, cells)


def fragile(story: Story, most: int) -> pd.DataFrame:
    """The tasks that rest on a few rows, with those rows by their labels, or else by their numbers."""
    result, listed = story.result, story.result.influential_rows
    assert listed is not None
    names = (
        listed["label" if "label" in listed else "row"]
        .astype(str)
        .groupby([listed["task"], listed["term"]])
        .agg(", ".join)
    )

    def cells(row: Any, rounded: Rounding) -> dict[str, Any]:
        return {
            f"{story.site.capitalize()} ": as_text(row.task),
            "Their share of the treatment's variation": f"{row.variation:.0%}",
            "Of the estimate's variance": f"{row.variance:.0%}",
            "Own estimate": rounded(row.own_estimate),
            "Without them": rounded(row.without_rows),
            "The rows ": names[row.task, row.term],
        }

    table = result.influence.assign(own_estimate=result.tasks["own_estimate"])
    return _table(story, table[table["fragile"]].sort_values("variation", ascending=False).head(most), cells)


def donors(story: Story, most: int) -> pd.DataFrame:
    """The largest weights of so many tasks."""
    assert story.result.donors is not None
    table, rows = story.result.donors[story.result.donors["task"].isin(story.drawn(most))], []
    for task, own in table.groupby("task", sort=False):
        weights = (f"{short(name)} ({weight:.0%})" for name, weight in own[["donor", "weight"]].itertuples(index=False))
        rows.append({f"{story.site.capitalize()} ": as_text(task), "Donors, by weight ": some(weights)})
    return pd.DataFrame(rows, dtype=str)
