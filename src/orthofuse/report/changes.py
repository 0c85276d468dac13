"""What changed since the last run, and what is new at a look."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from orthofuse.errors import some
from orthofuse.inference.answers import Answers
from orthofuse.inference.looks import Finding
from orthofuse.report.story import Story

SHIFT = 0.25  # of the robust interval's half-width


@dataclass(frozen=True)
class Comparison:
    since: str
    lines: list[str]
    tasks: pd.DataFrame  # those that moved cluster or shifted, with the earlier values in columns that end in _before


def compare(since: str, before: Answers, now: Answers) -> Comparison:
    both = now.tasks.merge(before.tasks, on=["task", "term"], suffixes=("", "_before"))
    lines = []
    changed = (key for key, value in now.settings.items() if before.settings.get(key, value and None) != value)
    settings = [key for key in changed if "." in key or key == "seed"]  # a new key that is empty is no change
    if before.settings.get("data hash") != now.settings["data hash"]:
        lines.append("The data changed.")
    if settings:
        lines.append(f"Settings changed: {some(settings)}.")
    if before.verdict != now.verdict:
        lines.append(f"The verdict went from {before.verdict} to {now.verdict}.")
    old, new = (dict.fromkeys(result.tasks["task"]) for result in (before, now))
    for word, names in (("New", [t for t in new if t not in old]), ("Gone", [t for t in old if t not in new])):
        if names:
            lines.append(f"{word}: {some(names)}.")
    if both.empty:
        return Comparison(since, [*lines, "The two runs have no estimate in common."], both)
    # Clusters are matched by their members, since one new cluster renumbers all those above it.
    matched: dict[int, int] = {}
    for earlier, later in (
        both.groupby(["cluster_before", "cluster"]).size().sort_values(ascending=False, kind="stable").index
    ):
        if earlier not in matched and later not in matched.values():
            matched[earlier] = later
    moved = both["cluster_before"].map(matched) != both["cluster"]
    change = (both["robust_estimate"] - both["robust_estimate_before"]).abs()
    shifted = change > SHIFT * (both["robust_high_before"] - both["robust_low_before"]) / 2
    for phrase, which in (("moved cluster", moved), ("shifted in estimate", shifted)):
        names = both["task"][which].unique()
        lines.append(f"{len(names):,} task(s) {phrase}: {some(names)}." if len(names) else f"No task {phrase}.")
    return Comparison(since, lines, both.assign(moved=moved)[moved | shifted])


def news(story: Story, findings: Sequence[Finding]) -> list[str]:
    lines, none = [], "1" if story.words.ratio else "zero"
    for row in story.last_look():
        rounded, said = story.rounded[row.term], []
        now = f"{rounded(row.estimate)} ({rounded.span(row.sequence_low, row.sequence_high)} over all looks)"
        for side, word in ((1, "above"), (-1, "below")):
            found = [each for each in findings if (each.term, each.side) == (row.term, side)]
            if any(each.kind == "effect" for each in found):
                said.append(f"The average effect is now clearly {word} {none}: {now}.")
            elif any(each.kind == "moved" for each in found):
                said.append(f"The average effect has moved clearly {word} what earlier looks gave, to {now}.")
            if names := [story.name(each.which) for each in found if each.kind == "task"]:
                said.append(f"Now clearly {word} the other {story.sites}: {some(names)}.")
        lines += [story.about(row.term, text) for text in said]
    return lines
