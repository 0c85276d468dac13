"""Which rows can be used, in the shape that the model needs, with an account of the others."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array
from orthofuse.errors import DataError, some
from orthofuse.estimator.adoption import by_adoption
from orthofuse.estimator.arms import arms_of
from orthofuse.estimator.counts import TRIALS, one_row_each
from orthofuse.estimator.gaps import with_gaps_mended
from orthofuse.estimator.oddities import repeated_rows
from orthofuse.estimator.panel import has_many_periods, widen
from orthofuse.estimator.reading import Typed
from orthofuse.estimator.response import answered
from orthofuse.estimator.roles import Roles, check_roles, panel_of
from orthofuse.models.loss import Loss
from orthofuse.models.staggered import SEEN
from orthofuse.nuisance.picking import imputes
from orthofuse.table.formulas import LOOKS_BACK
from orthofuse.table.ids import in_order


def usable(typed: Typed, model: Loss, learner: Any = None) -> tuple[Typed, dict[str, int]]:
    """The rows that can be used, with a long panel made wide, and a count of the others by reason."""
    check_roles(typed.roles, model)
    dropped: dict[str, int] = {}
    panel, arms, fresh = panel_of(model), getattr(model, "uses_arms", False), not typed.mended
    if fresh:
        typed = _levels_as_flags(typed)
        repeats = [] if panel or typed.roles.extra.get(TRIALS) else repeated_rows(typed.only(_has_outcome(typed)))
        typed = replace(typed, notes=typed.notes + repeats)
    staggered = bool(panel) and (getattr(model, "sample", "panel") != "panel" or has_many_periods(typed, panel[1]))
    if staggered:
        typed = typed.only(_complete_rows(typed.frame, typed.roles, dropped, 1, panel))
        typed, always = by_adoption(typed, arms_of(typed.frame[typed.roles.treatment[0]], model, [])[0] == 1, model)
        dropped |= always
    else:
        if panel:
            typed, dropped = widen(typed, *panel)
        frame, roles = typed.frame, typed.roles
        complete = _complete_rows(frame, roles, dropped, 2 if panel else 1, [])
        if roles.extra.get(TRIALS):
            typed = one_row_each(typed.only(complete), dropped)
        elif frame[roles.outcome].isna().any() and not LOOKS_BACK.search(str(roles.outcome)):
            typed = answered(typed.only(_complete_rows(frame.fillna({roles.outcome: 0}), roles, {}, 1, [])), arms)
        else:
            typed = typed.only(complete)
    if fresh:
        seen = typed.frame[typed.roles.extra[SEEN]].sum(axis=1) if SEEN in typed.roles.extra else None
        sizes = np.full(len(typed.frame), 2 if panel and not staggered else 1) if seen is None else seen.to_numpy(int)
        typed = with_gaps_mended(typed, model, dropped, sizes, imputes(learner))
    return replace(typed, mended=True), dropped


def _has_outcome(typed: Typed) -> Array:
    return typed.frame[[typed.roles.outcome, typed.roles.task]].notna().all(axis=1).to_numpy()


def _levels_as_flags(typed: Typed) -> Typed:
    """For instruments and mediators that are categories.

    Where tasks have different levels, as courts have judges, each task's are numbered anew.
    """
    roles, flags = typed.roles, {}

    def expanded(names: Any, by_task: bool) -> list[Any]:
        found = []
        for name in names:
            if (column := typed.frame[name]).dtype != "category":
                found.append(name)
                continue
            code = pd.Series(in_order(column)[0], column.index).where(column.notna())
            if by_task and (code.groupby(typed.frame[roles.task]).nunique() < code.nunique()).any():
                code = code.groupby(typed.frame[roles.task]).rank(method="dense") - 1
            own = {
                f"{name}, level {k + 1}": (code == k).where(code.notna()) for k in range(1, max(int(code.max()), 1) + 1)
            }
            flags.update(own)
            found += own
        return found

    extra = {role: expanded(names, False) for role, names in roles.extra.items()}
    roles = replace(roles, instrument=expanded(roles.instrument, True), extra=extra)
    return replace(typed, roles=roles, frame=typed.frame.join(pd.DataFrame(flags, dtype=float))) if flags else typed


def _complete_rows(
    frame: pd.DataFrame, roles: Roles, dropped: dict[str, int], rows_each: int, more: list[Any]
) -> Array:
    """Marks the rows to keep, and adds the others to `dropped` under their first fault."""
    numbers = {n: frame[n].to_numpy() for n in (*roles.numbers(), *roles.treatment) if frame[n].dtype.kind == "f"}
    faults = {f"missing {name}": frame[name].isna().to_numpy() for name in [*roles.required(), *more]}
    faults |= {f"infinite {name}": np.isinf(values) for name, values in numbers.items()}
    if roles.weights is not None:
        if (numbers[roles.weights] < 0).any():
            raise DataError(f"Column '{roles.weights}' holds negative weights. Correct them, or leave those rows out.")
        faults["zero weight"] = numbers[roles.weights] == 0
    keep = np.ones(len(frame), dtype=bool)
    for reason, fault in faults.items():
        dropped[reason] = rows_each * int((keep & fault).sum())
        keep &= ~fault
    if not keep.any():
        reasons = some(f"{count:,} {reason}" for reason, count in dropped.items() if count) or "it has no rows"
        raise DataError(f"The data has no usable row ({reasons}). Check the columns' roles.")
    return keep
