"""The five questions, each answered in a few sentences that need no statistics."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.errors import some
from orthofuse.inference.answers import Answers
from orthofuse.nuisance.task import FEWEST_TASKS
from orthofuse.report.rounding import Rounding, number
from orthofuse.report.wording import wording_of
from orthofuse.terminal import short

MOST_NAMED, MOST_CLUSTERS_LISTED = 3, 6
VERDICTS = {
    "uncertain": "Not clearly: any groups shown are only a rough summary.",
    "homogeneous": "No: one effect may hold everywhere.",
}
WEIGHTINGS = {
    "whole": ("The whole table", "one effect for all of the rows"),
    "tasks": ("Each {site} equally", "the effect in the average one of these {sites}"),
    "rows": ("Each row equally", "the effect for the average row, by any survey weights, so large {sites} count more"),
    "random effects": (
        "Random effects",
        "the average in a wider population of {sites} like these; precise ones count more",
    ),
    "precision": (
        "By precision",
        "the effect in the average one of these {sites}, with the noisiest counting less so that they do not drown it",
    ),
    "Mantel-Haenszel": ("Mantel-Haenszel", "the textbook's answer, for comparison: one ratio for all {sites}"),
    "least squares": (
        "Least squares",
        "the textbook's answer, for comparison: one effect and straight lines for all, and a level for each {site}",
    ),
}
OVER = {
    "rows": "For the average row, so that large {sites} count more",
    "random effects": "On average over {sites} like these, with the precise ones counting more",
    "precision": "On average over these {sites}, with the precise ones counting more",
}


@dataclass(frozen=True)
class Question:
    question: str
    lines: list[str]


class Story:
    """All that the summary, the page and the tables for papers share."""

    def __init__(self, result: Answers) -> None:
        self.result, self.words, self.terms = result, wording_of(result), result.terms
        self.site, self.sites, self.percent = self.words.site, self.words.sites, f"{100 * result.level:g}%"
        self.tasks = {str(term): rows for term, rows in result.tasks.groupby("term", sort=False)}
        self.rounded = {term: Rounding.of(rows, self.words.ratio) for term, rows in self.tasks.items()}
        self.count, self.rate = len(result.tasks) // len(self.terms), 1 - result.level
        self.notes = [self.words.say(note) for note in result.notes]
        self.explanation = self.words.say(result.explanation)

    def weighting(self, name: str) -> list[str]:
        """Its label, and what it measures."""
        return [text.format(site=self.site, sites=self.sites) for text in WEIGHTINGS[name]]

    def averages(self) -> pd.DataFrame:
        """Each term's own, and then the textbook's."""
        result = self.result
        tables = [result.headline[result.headline["weighting"] == "precision"], result.overall]
        tables = [result.headline.assign(weighting="whole")] if self.words.whole else tables
        plain = {"least squares": result.least_squares, "Mantel-Haenszel": result.mantel_haenszel}
        tables += [table.assign(weighting=name) for name, table in plain.items() if table is not None]
        return pd.concat(tables).sort_values("term", key=lambda terms: terms.map(self.terms.index), kind="stable")

    def answers(self) -> list[Question]:
        """None where nothing can be quoted, and only the clusters for a result of format 1."""
        if not self.result.recommended:
            return []
        clusters = Question("Do they fall into groups?", [self._clusters()])
        if self.result.details.estimates is None:
            return [clusters]
        overall = Question("What is the effect overall?", [*map(self._overall, self.terms), *self._over_all_looks()])
        if self.count == 1:
            return [overall]
        return [
            overall,
            Question(
                "How much does it vary?",
                [self.about(term, self._spread(term) + self._nests(term)) for term in self.terms],
            ),
            Question(f"Which {self.sites} stand out?", [self.about(term, self._extremes(term)) for term in self.terms]),
            clusters,
            Question("What explains the differences?", self._mix() + self._traits()),
        ]

    def about(self, term: str, text: str) -> str:
        """A sentence, with its term named if there are several."""
        return f"{term}: {text[0].lower()}{text[1:]}" if len(self.terms) > 1 else text

    def name(self, task: object) -> str:
        """A bare number would be taken for an estimate."""
        return f"{self.site} {name}" if (name := short(task))[:1].isdigit() else name

    def drawn(self, most: int) -> pd.Series:
        """So many tasks at most, spread evenly from the lowest estimate to the highest."""
        rising = self.tasks[self.terms[0]].sort_values("robust_estimate")["task"]
        return rising.iloc[np.unique(np.linspace(0, len(rising) - 1, most).round().astype(int))]

    def _average(self, term: str, weighting: str | None = None) -> pd.Series:
        """By default, the headline."""
        table = self.result.overall if weighting else self.result.headline
        return table[(table["term"] == term) & (table["weighting"] == (weighting or table["weighting"]))].iloc[0]

    def _sign(self, term: str, weighting: str | None = None) -> int:
        """Of the average, or 0 if its interval holds no effect."""
        row = self._average(term, weighting)
        return int(row["ci_low"] > 0) - int(row["ci_high"] < 0)

    def _overall(self, term: str) -> str:
        row, rounded = self._average(term), self.rounded[term]
        said, limits = self.words.sentence(term, row["estimate"], rounded), rounded.span(row["ci_low"], row["ci_high"])
        where, caveat = f"In the average {self.site}" if self.count > 1 else f"In this one {self.site}", ""
        where = "Overall" if self.words.whole else OVER.get(row["weighting"], "").format(sites=self.sites) or where
        if not self._sign(term):
            caveat = " That may be no effect at all."
        elif self.count > 1 and not self._sign(term, "random effects"):
            caveat = f" Beyond these {self.count:,} {self.sites}, the average may be no effect at all."
        # The interval is signed, so a size that is said to be "lower" is given again with its sign.
        signed = f"that is, {shown}; " if (shown := rounded(row["estimate"])) not in said else ""
        return f"{where}, {said} ({signed}{self.percent} interval {limits}).{caveat}"

    def last_look(self) -> list[Any]:
        """A row for each term, or none until the table has grown."""
        looks = self.result.looks
        return [] if looks is None else list(looks.drop_duplicates("term", keep="last").itertuples())

    def _over_all_looks(self) -> Iterator[str]:
        for row in self.last_look():
            span = self.rounded[row.term].span(row.sequence_low, row.sequence_high)
            caveat = self._sign(row.term) and row.sequence_low <= 0 <= row.sequence_high
            text = (
                f"This is look {row.look} at a growing table. Allowing for every look, the {self.percent} interval is"
            )
            yield self.about(row.term, f"{text} {span}{', so there may yet be no effect' if caveat else ''}.")

    def _spread(self, term: str) -> str:
        row, rounded = self.result.spread.set_index("term").loc[term], self.rounded[term]
        low, high = rounded(row["new_low"]), rounded(row["new_high"])
        new = f"In another {self.site} like these, the effect would likely lie between {low} and {high}."
        rounded, deviation = rounded.plain, "a standard deviation" + " in logarithms" * self.words.ratio
        if row["sd_low"] == 0:
            return f"It may not vary at all, or by {deviation} of up to {rounded(row['sd_high'])}. {new}"
        limits = rounded.span(row["sd_low"], row["sd_high"])
        return f"By more than chance: {deviation} of {rounded(row['sd'])} ({limits}). {new}"

    def _nests(self, term: str) -> str:
        if (table := self.result.nesting) is None:
            return ""
        rounded, rows = self.rounded[term].plain, list(table[table["term"] == term].itertuples())
        names = [*(f"the {row.count:,} values of {row.level}" for row in rows[:-1]), f"{self.sites} within those"]
        parts = (
            f"{rounded(row.sd)} ({rounded.span(row.sd_low, row.sd_high)}) between {name}"
            for row, name in zip(rows, names, strict=True)
        )
        return f" The deviation is {', and '.join(parts)}."

    def _mix(self) -> list[str]:
        lines, table = [], self.result.composition
        for term, rows in () if table is None else table.groupby("term", sort=False):
            (_, share, low, high), *parts = rows[["covariate", "share", "share_low", "share_high"]].itertuples(
                index=False
            )
            if self.count < FEWEST_TASKS:
                text = f"The {self.sites} are too few to say how much their mixes of people explain."
            elif pd.isna(share):
                text = f"As observed, the {self.sites} differ too little to say how much their mixes of people explain."
            elif low > 0:
                through = some((part.covariate for part in parts if part.share_low > 0), MOST_NAMED)
                text = f"The mix of people explains {share:.0%} of the variance ({low:.0%} to {high:.0%})"
                text += f", clearly through {through}." if through else ", but no one covariate stands out."
            elif high < 0:
                text = f"The mix of people hides differences: {-share:.0%} of the variance on a common mix "
                text += f"({-high:.0%} to {-low:.0%}) does not show as observed."
            else:
                text = f"The mix of people may explain none of the variance, or up to {high:.0%} of it."
            lines.append(self.about(str(term), text))
        return lines

    def _extremes(self, term: str) -> str:
        """Where the average has a clear sign, "stronger" is plainer than "lower" for a negative effect."""
        tasks, rounded, middle, said = self.tasks[term], self.rounded[term], (self.count + 1) / 2, []
        halves, sign = {1: tasks["rank_low"] > middle, -1: tasks["rank_high"] < middle}, self._sign(term)
        for side in (sign or 1, -(sign or 1)):
            rows = tasks[halves[side]].sort_values("robust_estimate", ascending=side < 0)
            how = f"{'higher' if side > 0 else 'lower'} than in most"
            if sign:
                turned = (rows["robust_high" if sign > 0 else "robust_low"] * sign < 0).any()
                how = (
                    "stronger than in most" if side == sign else "weaker than in most" + ", or reversed" * bool(turned)
                )
            named = (
                f"{self.name(name)} ({rounded(value)})"
                for name, value in rows[["task", "robust_estimate"]].itertuples(index=False)
            )
            said += [f"Clearly {how}: {some(named, MOST_NAMED)}."] * bool(len(rows))
        found, nothing = tasks["own_estimate"][tasks["q_value"] <= self.rate], "one" if self.words.ratio else "zero"
        counts = {"above": int((found > 0).sum()), "below": int((found < 0).sum())}
        signs = [f"{side} {nothing} in {'all' if n == self.count else f'{n:,}'}" for side, n in counts.items() if n]
        shown = f"On their own data, the effect is clearly {' and '.join(signs)} of the {self.count:,} {self.sites}."
        said = said or [f"No {self.site} is clearly above or below most others."]
        return " ".join([*said, shown if signs else "None shows a clear effect on its own data."])

    def _clusters(self) -> str:
        verdict, clusters = self.result.verdict, self.result.clusters
        if verdict != "separated":
            return f"{VERDICTS[verdict]} Verdict: {verdict}."
        count, listed = clusters["cluster"].nunique(), ""
        if len(self.terms) == 1 and count <= MOST_CLUSTERS_LISTED:
            rounded, pairs = self.rounded[self.terms[0]], clusters[["estimate", "size"]].itertuples(index=False)
            each = (f"{rounded(value)} in {size:,} {self.site if size == 1 else self.sites}" for value, size in pairs)
            listed = f": the effect is {', '.join(each)}"
        return f"Yes, into {count:,} clear groups{listed}. Verdict: {verdict}."

    def _traits(self) -> list[str]:
        table, explained = self.result.moderators, self.result.explained
        if table is None or explained is None:
            return [f"Not asked: no traits of the {self.sites} were given."] * (self.result.composition is None)
        return [self.about(row["term"], self._explained(row, table)) for _, row in explained.iterrows()]

    def _explained(self, explained: pd.Series, table: pd.DataFrame) -> str:
        slopes = table[table["term"] == explained["term"]].iloc[1:].sort_values("p_value")
        clear = slopes[slopes["p_value"] * len(slopes) <= self.rate]  # Bonferroni, since the best are picked
        if clear.empty:
            return f"Of the traits given ({some(self.result.details.traits, 4)}), none stands out from chance."
        traits = dict.fromkeys(self.result.details.trait_columns.set_index("column")["trait"][clear["trait"]])
        said = [self._across(explained["term"], name) for name in list(traits)[:MOST_NAMED]]
        share = (
            ""
            if pd.isna(explained["share"])
            else f"The traits explain about {explained['share']:.0%} of the variance. "
        )
        return f"{share}The effect is {'; '.join(said)}. A trait that goes with the effect need not cause it."

    def _across(self, term: str, trait: str) -> str:
        """The fitted effect at a trait's first and last deciles, or at its two levels that differ most."""
        values, fitted = self.result.details.traits.dropna()[trait], self.result.details.trait_fit
        line = pd.Series(fitted["effect"][(fitted["term"] == term) & (fitted["trait"] == trait)].to_numpy(), values)
        if values.dtype.kind == "f":
            low, high = values.quantile([0.1, 0.9], interpolation="nearest")
            low, high = (low, high) if low < high else (values.min(), values.max())
            ends = [(number(value, (high - low) / 10), line[line.index == value].iloc[0]) for value in (low, high)]
        else:
            ends = [(short(line.idxmin()), line.min()), (short(line.idxmax()), line.max())]
        (first, one), (second, other), rounded = *ends, self.rounded[term]
        return f"{rounded(one)} where {trait} is {first}, and {rounded(other)} where it is {second}"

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
