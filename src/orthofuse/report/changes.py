"""What changed since the last run."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from orthofuse.errors import some

if TYPE_CHECKING:
    from orthofuse.result import Result

SHIFT = 0.25  # of the robust interval's half-width


@dataclass(frozen=True)
class Changes:
    since: str
    lines: list[str]
    tasks: pd.DataFrame  # those that moved cluster or shifted, with the earlier values in columns that end in _before


def compare(since: str, before: "Result", now: "Result") -> Changes:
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
        return Changes(since, [*lines, "The two runs have no estimate in common."], both)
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
    return Changes(since, lines, both.assign(moved=moved)[moved | shifted])
