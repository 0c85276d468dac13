"""Which tasks hold a comparison, and the account of the rows and tasks that are left out."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, ByTask
from orthofuse.errors import DataError, some
from orthofuse.models.model import Model
from orthofuse.nuisance.scoring import SHORT_PANEL, LeftOut
from orthofuse.nuisance.task import FEWEST_GROUPS, FEWEST_ROWS, TaskData
from orthofuse.table.cells import as_text
from orthofuse.table.ids import in_order

OPENING_WORDS = 4  # by which two notes are known to be of one kind
COMMON_VALUE = 0.05  # share of the rows, from which a value marks a discrete outcome


@dataclass(frozen=True)
class Account:
    dropped: dict[str, int] = field(default_factory=dict)  # rows, by reason
    left_out: list[LeftOut] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # those of the notes that are no cause for a warning
    remedy: str = ""  # for tasks that are left out, where the table shows one

    def noting(self, before: Sequence[str] = (), after: Sequence[str] = ()) -> Self:
        return replace(self, notes=[*before, *self.notes, *after])

    def after(self, ingest: "Account", outcome: Any) -> Self:
        """With the stage ingest's. It has counted the rows that lack an outcome, although it hands them on."""
        dropped = Counter(ingest.dropped) + Counter(self.dropped | {f"missing {outcome}": 0})
        return replace(self, dropped=dict(dropped), left_out=self.left_out + ingest.left_out).noting(ingest.notes)

    @classmethod
    def joined(cls, parts: Sequence["Account"], estimated: Collection[Any]) -> "Account":
        """Of a table's parts. A task may have come in pieces, of which some were estimated and some not."""
        dropped, left_out, estimated = Counter[str](), dict[Any, LeftOut](), set(estimated)
        for part in parts:
            dropped += Counter(part.dropped)
            for name, rows, reason in part.left_out:
                if name in estimated:
                    dropped += Counter({f"in a piece of a large task that cannot be estimated ({reason})": rows})
                else:
                    left_out[name] = name, rows + left_out.get(name, (name, 0))[1], reason
        names = in_order(pd.Series(list(left_out)))[1]
        notes, remarks = (told_once([getattr(part, kind) for part in parts]) for kind in ("notes", "remarks"))
        remedy = next((part.remedy for part in parts if part.remedy), "")
        return cls(dict(dropped), [left_out[name] for name in names], notes, remarks, remedy)

    @property
    def reasons(self) -> str:
        return some(f"{as_text(name)} ({reason})" for name, _, reason in self.left_out)

    def require(self, any_left: bool, every_task: bool) -> None:
        if not (any_left or self.left_out):
            reasons = some(f"{count:,} {reason}" for reason, count in self.dropped.items())
            raise DataError(f"The data has no usable row ({reasons}). Check the columns' roles.")
        if self.left_out and (every_task or not any_left):
            opening = "These tasks cannot" if any_left else "No task can"
            remedy = (
                "Mend or remove them, or turn strict off." if any_left else "Check the columns' roles and the model."
            )
            raise DataError(f"{opening} be estimated: {self.reasons}. {self.remedy or remedy}")


def told_once(parts: Sequence[Sequence[str]]) -> list[str]:
    """The parts' notes. Those that open alike and name the same columns differ only in their figures or tasks."""
    alike: dict[tuple[str, ...], dict[int, list[str]]] = {}
    for k, notes in enumerate(parts):
        for note in notes:
            key = *re.findall(r"[A-Za-z]+", note)[:OPENING_WORDS], *re.findall(r"(?<!\w)'[^']+'", note)
            alike.setdefault(key, {}).setdefault(k, []).append(note)
    told = []
    for found in alike.values():
        first, *others = found.values()
        same = all(each == first for each in others) and (len(found) == len(parts) or not re.search(r"\d", first[0]))
        scope = f" (That is of one part of the table; {len(found):,} of {len(parts):,} have such a note.)"
        told += [note + scope * (not same) for note in first]
    return told


def reasons_against(model: Model, arms: list[str], tasks: list[TaskData], faults: list[str | None]) -> list[str | None]:
    """For each task, why it is left out, if it is. `faults` are those that its covariates show."""
    by, built_in = ByTask(np.array([len(task.outcome) for task in tasks])), model.built_in
    reasons = [model.fault(task) or fault for task, fault in zip(tasks, faults, strict=True)]

    def refuse(marked: Array, reason: str) -> None:
        for j in np.flatnonzero(marked):
            reasons[j] = reasons[j] or reason

    refuse(by.counts < 2, "it has one row")
    second: list[Any] = [[task.links.second for task in tasks]] * (tasks[0].links.second is not None)
    for codes in map(np.concatenate, [[task.unit for task in tasks], *second]):
        if (count := len(np.unique(codes))) < min(FEWEST_GROUPS, len(codes)):
            kind, advice = ("periods for a series", SHORT_PANEL) if tasks[0].links.time is not None else ("groups", "")
            refuse(by.counts > 0, f"too few {kind}: {count}, where {FEWEST_GROUPS} are needed{advice}")
        refuse(~by.varies(codes), "all its rows are in one group or period")
    for k, name in enumerate(arms):
        refuse(by.sum(np.concatenate([task.arm for task in tasks]) == k) == 0, f"arm '{name}' has 0 rows")
    if built_in:
        refuse((~by.varies(np.concatenate([task.treatment for task in tasks]))).sum(1) > 0, "the treatment is constant")
    response = np.concatenate([task.response for task in tasks])
    refuse(~by.varies(response) & ~(built_in & _alike_by_chance(response, by)), "the outcome is constant")
    return reasons


def _alike_by_chance(response: Array, by: ByTask) -> Array:
    """Whether a task could show one value by chance, as it may show no rare event.

    Leaving it out would then select tasks by their outcomes, and bias the pool.
    """
    others, value = np.sort(response[by.varies(response)[by.task]]), response[by.starts]
    count = np.searchsorted(others, value, "right") - np.searchsorted(others, value)
    return (count > COMMON_VALUE * len(others)) | ((by.counts < FEWEST_ROWS) & bool(len(others)))
