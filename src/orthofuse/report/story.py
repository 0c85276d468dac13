"""The five questions, each answered in a few sentences that need no statistics."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from orthofuse.errors import some
from orthofuse.report.rounding import Rounding, number
from orthofuse.terminal import short

if TYPE_CHECKING:
    from orthofuse.result import Result

MOST_NAMED, MOST_GROUPS = 3, 6
GROUPS = {
    "uncertain": "Not clearly, so read the {sites} one by one.",
    "homogeneous": "No: one effect may hold everywhere.",
}
WEIGHTINGS = {
    "tasks": ("Each {site} equally", "the effect in the average one of these {sites}"),
    "rows": ("Each row equally", "the effect for the average row, by any survey weights, so large {sites} count more"),
    "random effects": (
        "Random effects",
        "the average in a wider population of {sites} like these; precise ones count more",
    ),
}


@dataclass(frozen=True)
class Answer:
    question: str
    lines: list[str]


class Story:
    """All that the summary, the page and the tables for papers share."""

    def __init__(self, result: "Result") -> None:
        self.result, self.words, self.terms = result, result._words, result._terms
        self.site, self.sites, self.percent = self.words.site, self.words.sites, f"{100 * result._level:g}%"
        self.tasks = {str(term): rows for term, rows in result.tasks.groupby("term", sort=False)}
        self.rounded = {term: Rounding.of(rows, self.words.ratio) for term, rows in self.tasks.items()}
        self.count, self.rate = len(result.tasks) // len(self.terms), 1 - result._level
        self.notes = [self.words.say(note) for note in result.notes]
        self.explanation = self.words.say(result.explanation)

    def weighting(self, name: str) -> list[str]:
        """Its label, and what it measures."""
        return [text.format(site=self.site, sites=self.sites) for text in WEIGHTINGS[name]]

    def answers(self) -> list[Answer]:
        """None where nothing can be quoted, and only the groups for a result of format 1."""
        if not self.result._recommends:
            return []
        groups = Answer("Do they fall into groups?", [self._groups()])
        if self.result._own is None:
            return [groups]
        overall = Answer("What is the effect overall?", list(map(self._overall, self.terms)))
        if self.count == 1:
            return [overall]
        return [
            overall,
            Answer("How much does it vary?", [self.about(term, self._spread(term)) for term in self.terms]),
            Answer(f"Which {self.sites} stand out?", [self.about(term, self._standing(term)) for term in self.terms]),
            groups,
            Answer("What explains the differences?", self._traits()),
        ]

    def about(self, term: str, text: str) -> str:
        """A sentence, with its term named if there are several."""
        return f"{term}: {text[0].lower()}{text[1:]}" if len(self.terms) > 1 else text

    def name(self, task: object) -> str:
        """A bare number would be taken for an estimate."""
        return f"{self.site} {name}" if (name := short(task))[:1].isdigit() else name

    def _overall(self, term: str) -> str:
        table, rounded = self.result.overall, self.rounded[term]
        row = table[(table["term"] == term) & (table["weighting"] == "tasks")].iloc[0]
        said, limits = self.words.sentence(term, row["estimate"], rounded), row[["ci_low", "ci_high"]]
        doubt = " That may be no effect at all." * bool(limits.prod() <= 0)
        where = f"In the average {self.site}" if self.count > 1 else f"In this one {self.site}"
        # The interval is signed, so a size that is said to be "lower" is given again with its sign.
        signed = f"that is, {shown}; " if (shown := rounded(row["estimate"])) not in said else ""
        return f"{where}, {said} ({signed}{self.percent} interval {rounded.span(*limits)}).{doubt}"

    def _spread(self, term: str) -> str:
        row, rounded = self.result.spread.set_index("term").loc[term], self.rounded[term]
        new = f"A new {self.site}'s would likely lie between {rounded(row['new_low'])} and {rounded(row['new_high'])}."
        rounded, scale = rounded.plain, " in logarithms" * self.words.ratio
        if row["sd_low"] == 0:
            return (
                f"It may not vary at all, or by a standard deviation{scale} of up to {rounded(row['sd_high'])}. {new}"
            )
        limits = rounded.span(row["sd_low"], row["sd_high"])
        return f"True effects differ, with a standard deviation{scale} of {rounded(row['sd'])} ({limits}). {new}"

    def _standing(self, term: str) -> str:
        tasks, rounded, middle, said = self.tasks[term], self.rounded[term], (self.count + 1) / 2, []
        halves = {"upper": tasks[tasks["rank_low"] > middle], "lower": tasks[tasks["rank_high"] < middle]}
        for half, rows in halves.items():
            rows = rows.sort_values("robust_estimate", ascending=half == "lower")
            named = (
                f"{self.name(name)} ({rounded(value)})" for name, value in rows[["task", "robust_estimate"]].values
            )
            said += [f"Clearly in the {half} half: {some(named, MOST_NAMED)}."] * bool(len(rows))
        found = tasks["own_estimate"][tasks["q_value"] <= self.rate]
        counts = {"above": int((found > 0).sum()), "below": int((found < 0).sum())}
        signs = " and ".join(
            f"{side} {1 if self.words.ratio else 'zero'} in {'all' if n == self.count else f'{n:,}'}"
            for side, n in counts.items()
            if n
        )
        shown = f"On their own data, the effect is clearly {signs} of the {self.count:,} {self.sites}."
        said = said or [f"No {self.site} is clearly above or below most others."]
        return " ".join([*said, shown if signs else "None shows a clear effect on its own data."])

    def _groups(self) -> str:
        verdict, clusters = self.result.verdict, self.result.clusters
        if verdict != "separated":
            return f"{GROUPS[verdict].format(sites=self.sites)} Verdict: {verdict}."
        count, listed = clusters["cluster"].nunique(), ""
        if len(self.terms) == 1 and count <= MOST_GROUPS:
            rounded, pairs = self.rounded[self.terms[0]], clusters[["estimate", "size"]].itertuples(index=False)
            each = (f"{rounded(value)} in {size:,} {self.site if size == 1 else self.sites}" for value, size in pairs)
            listed = f": the effect is {', '.join(each)}"
        return f"Yes, into {count:,} clear groups{listed}. Verdict: {verdict}."

    def _traits(self) -> list[str]:
        table, explained = self.result.moderators, self.result.explained
        if table is None or explained is None:
            return [f"Not asked: no traits of the {self.sites} were given."]
        return [self.about(row["term"], self._explained(row, table)) for _, row in explained.iterrows()]

    def _explained(self, explained: pd.Series, table: pd.DataFrame) -> str:
        slopes = table[table["term"] == explained["term"]].iloc[1:].sort_values("p_value")
        clear = slopes[slopes["p_value"] * len(slopes) <= self.rate]  # Bonferroni, since the best are picked
        if clear.empty:
            return f"Of the traits given ({some(self.result._answers['traits'], 4)}), none stands out from chance."
        said = []
        for row in clear.head(MOST_NAMED).to_dict("records"):
            size, low, high = (
                number(value, row["se"]) for value in (abs(row["estimate"]), row["ci_low"], row["ci_high"])
            )
            step = "for" if row["trait"] not in self.result._answers["traits"] else "for each unit more of"
            said.append(
                f"{size} {'higher' if row['estimate'] > 0 else 'lower'} {step} {row['trait']} ({low} to {high})"
            )
        share = (
            ""
            if pd.isna(explained["share"])
            else f"The traits explain about {explained['share']:.0%} of the variance. "
        )
        effect = "logarithm of the ratio" if self.words.ratio else "effect"
        return f"{share}The {effect} is {some(said)}. A trait that goes with the effect need not cause it."

    def facts(self) -> list[str]:
        """Sentences on the heterogeneity test, stability, clipping and dropped rows."""
        result, facts = self.result, []
        if (test := result.heterogeneity)["df"]:
            p = "p < 0.001" if test["p_value"] < 0.001 else f"p = {test['p_value']:.3f}"
            facts.append(
                f"Heterogeneity test of one common effect: Q = {test['statistic']:,.1f} on {test['df']:,} df, {p}."
            )
        if result.stability:
            facts.append(
                "Stability: {same} of {repeats} repeated splits gave these very clusters "
                "(mean adjusted Rand index {mean_ari:.2f}).".format(**result.stability)
            )
        if "clipped" in result.diagnostics:
            facts.append(f"Propensities clipped: {result.diagnostics['clipped'].sum():,.0f} rows.")
        if result.dropped:
            reasons = "; ".join(f"{reason}: {count:,}" for reason, count in result.dropped.items())
            facts.append(f"Rows dropped: {sum(result.dropped.values()):,} ({reasons}).")
        return facts
