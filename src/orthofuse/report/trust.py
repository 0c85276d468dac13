"""Sentences on how far the answers can be trusted: a check's outcome, hidden confounders, and influential rows."""

from functools import cached_property

import pandas as pd

from orthofuse.errors import some
from orthofuse.inference.sensitivity import sensitivity
from orthofuse.report.rounding import number
from orthofuse.report.story import Story

TRUST = "How far can this be trusted?"
NOT_PROOF = "A pass says nothing of confounders that were not measured."
TESTS = {
    "placebo": "a placebo treatment",
    "planted effect": "a planted effect",
    "planted differences": "planted differences",
}


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.02 else f"{share:.1%}"


class Trust:
    def __init__(self, story: Story) -> None:
        self.story, self.result = story, story.result
        self.check = self.result.check

    @cached_property
    def bounds(self) -> pd.DataFrame | None:
        return sensitivity(self.result) if len(self.result.details.exposure) and self.result.recommended else None

    def lines(self) -> list[str]:
        """In brief."""
        return [*self.checked(), *self.hidden(), *self.fragile()] if self.result.recommended else []

    def checked(self) -> list[str]:
        if (table := self.check) is None:
            return []
        failed = table[~table["passed"]]
        if failed.empty:
            tried = "a placebo treatment" + " and on planted effects" * (table["test"].nunique() > 1)
            return [
                f"The check passed: rerun on {tried}, the analysis found the truth as often as it should. {NOT_PROOF}"
            ]
        first = failed.drop_duplicates("test").to_dict("records")
        faults = "; ".join(f"with {TESTS[row['test']]}, {self._fault(table, row)}" for row in first)
        return [self.story.words.say(f"The check failed: {faults}. {' '.join(failed['advice'].unique())}")]

    def _fault(self, table: pd.DataFrame, row: dict) -> str:
        measure, value = row["measure"], row["value"]
        if measure == "bias in errors":
            bias = table.set_index(["test", "term", "measure"])["value"][row["test"], row["term"], "bias"]
            off = self.story.rounded[row["term"]].plain(bias)
            return f"the average was off by {off}, or {abs(value):.1f} standard errors"
        return {
            "pooled bias in errors": f"the pooled estimate was off by {abs(value):.1f} standard errors",
            "coverage of the average": f"the average's interval held the truth only {value:.0%} of the time",
            "coverage of tasks": f"tasks' intervals held the truth only {value:.0%} of the time",
            "false heterogeneity": f"equal effects were called different {value:.0%} of the time",
            "nothing quoted": f"no effect could be estimated {value:.0%} of the time",
        }[measure]

    def hidden(self) -> list[str]:
        if (table := self.bounds) is None:
            return []
        lines = []
        leading = self.result.headline[["term", "weighting"]].rename(columns={"weighting": "name"})
        for row in table[table["scope"] == "overall"].merge(leading).to_dict("records"):
            text = (
                "To bring the average to zero, a hidden confounder would have to explain "
                f"{percent(row['robustness_value'])} of what the covariates leave of both treatment and outcome"
            )
            if row["benchmark_bias"] > 0:
                seen = self.result.details.benchmark.set_index("term").loc[row["term"]]
                moved = number(row["benchmark_bias"], row["benchmark_bias"])
                enough = "enough" if row["benchmark_bias"] >= abs(row["estimate"]) else "not enough"
                text += (
                    f"; one as strong as the strongest covariate, {row['benchmark']} ({percent(seen['cf_d'])} and "
                    f"{percent(seen['cf_y'])}), could move it by {moved}, which is {enough}"
                )
            lines.append(self.story.about(row["term"], f"{text}."))
        return lines

    def fragile(self) -> list[str]:
        table, story = self.result.details.influence, self.story
        if table is None or "fragile" not in table or not table["fragile"].any():
            return []
        names = table[table["fragile"]].sort_values("variation", ascending=False, kind="stable")["task"].unique()
        return [
            f"In {len(names):,} of the {story.count:,} {story.sites}, the estimate rests largely on three rows: "
            f"{some(map(story.name, names), 4)}."
        ]

    def without_one(self) -> list[str]:
        lines = []
        for term, rows in self.result.influence.groupby("term", sort=False) if self.story.count > 1 else ():
            ends = (
                rows.sort_values("average_without").iloc[[0, -1]][["average_without", "task"]].itertuples(index=False)
            )
            low, high = (
                f"{self.story.rounded[str(term)](value)} (without {self.story.name(name)})" for value, name in ends
            )
            lines.append(
                self.story.about(
                    str(term),
                    f"With any one {self.story.site} left out, the plain average lies between {low} and {high}.",
                )
            )
        return lines
