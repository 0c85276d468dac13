"""Rows that lack a value are left out, and those like them count for more: Robins, Rotnitzky and Zhao's weights.

Errors take the weights as known, which for a mean can only overstate them.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from orthofuse.arrays import CHANCE, DIGITS, Array, one_thread, ratio
from orthofuse.errors import some
from orthofuse.models.model import CLIP
from orthofuse.nuisance.encoding import as_column, encode
from orthofuse.nuisance.shared_folds import task_log_odds
from orthofuse.nuisance.task import FEW_COLUMNS
from orthofuse.table.cells import as_text
from orthofuse.table.ids import in_order
from orthofuse.table.roles import as_list
from orthofuse.table.rows import TypedRows

RESPONSE = "inverse chance of response"  # a column of the frame


def matrix_of(frame: pd.DataFrame, names: list[Any]) -> Array:
    """An infinite value is no fault here, since its row may be one of those that go."""
    columns = (
        frame[name].mask(np.isinf(frame[name])) if frame[name].dtype.kind == "f" else frame[name] for name in names
    )
    return encode(list(map(as_column, columns)), np.arange(len(frame)))[0]


def doses_of(typed: TypedRows, uses_arms: bool) -> Array:
    """(N, k): the treatments, or a flag for each arm but the first."""
    if not uses_arms:
        return typed.frame[typed.roles.treatment].to_numpy(float)
    arm = in_order(typed.frame[typed.roles.treatment[0]])[0]
    return 1.0 * (arm[:, None] == np.arange(1, max(arm.max(), 1) + 1))


def how_much(typed: TypedRows, gone: Array, uses_arms: bool) -> str:
    def share(rows: Array) -> str:
        return f"{rows.mean():.1%}" if 0 < rows.mean() < CHANCE else f"{rows.mean():.0%}"

    arm, names = in_order(typed.frame[typed.roles.treatment[0]]) if uses_arms else (gone, [])
    by_arm = some(f"{share(gone[arm == k])} in arm {as_text(name)}" for k, name in enumerate(names))
    return f"{gone.sum():,} of {len(gone):,} rows ({by_arm or share(gone)})"


def reweighted(typed: TypedRows, seen: Array, effects: Array, others: Array) -> tuple[TypedRows, bool]:
    """The rows `seen`, and whether `effects` (N, k) or `others` (N, p) predict which those are."""
    chance, kept = _chance(seen, effects, others, in_order(typed.frame[typed.roles.task])[0]), typed.only(seen)
    if chance is None:
        return kept, False
    frame = kept.frame.copy()
    frame[RESPONSE] = np.asarray(frame.get(RESPONSE, 1.0)) / np.maximum(chance[seen], CLIP)
    return replace(kept, frame=frame), True


def _chance(seen: Array, effects: Array, others: Array, task: Array) -> Array | None:
    """By logistic regression on lines, or with squares and products too, if a likelihood-ratio test calls for them."""
    from sklearn.linear_model import LogisticRegression

    def standard(columns: Array) -> Array:
        return ratio(columns - columns.mean(0), columns.std(0) * (np.ptp(columns, axis=0) > 0))

    def fit(*parts: Array) -> tuple[Array, float, int]:
        x = np.hstack([level, *parts])
        chance = LogisticRegression(solver="newton-cholesky").fit(x, seen).predict_proba(x)[:, 1]
        return chance, -2 * np.log(np.where(seen, chance, 1 - chance)).sum(), np.linalg.matrix_rank(x.T @ x)

    lines = standard(np.hstack([effects, others]))
    level = standard(task_log_odds(1.0 * seen, task, np.ones(len(task)))[:, None])
    signs = np.abs(seen @ lines) + np.abs(seen @ standard(lines**2))
    strong = lines[:, np.argsort(-signs.round(DIGITS), kind="stable")[:FEW_COLUMNS]]
    curves = standard(np.hstack([strong**2, *(strong * column[:, None] for column in lines.T[: effects.shape[1]])]))
    with one_thread():
        (_, least, used), best = fit(), None
        for chance, deviance, rank in (fit(lines), fit(lines, curves)):
            if chdtrc(max(rank - used, 1), max(least - deviance, 0)) < CHANCE:
                best, least, used = chance, deviance, rank
    return best


def answered(typed: TypedRows, uses_arms: bool) -> TypedRows:
    """From rows that are complete but for the outcome."""
    roles, frame = typed.roles, typed.frame
    # A task with no outcome at all is lost whole, and says nothing of who answers elsewhere.
    typed = typed.only(frame[roles.outcome].notna().groupby(frame[roles.task]).transform("any").to_numpy())
    if (seen := typed.frame[roles.outcome].notna().to_numpy()).all():
        return typed
    known = [*as_list(roles.pre_outcome), *roles.instrument, *roles.extra.get("mediator", [])]
    others = np.hstack([matrix_of(typed.frame, known), matrix_of(typed.covariates, list(typed.covariates))])
    kept, weighted = typed.only(seen), False
    if others.size:
        kept, weighted = reweighted(typed, seen, doses_of(typed, uses_arms), others)
    note = f"'{roles.outcome}' is missing in {how_much(typed, ~seen, uses_arms)}. " + (
        "The others are weighted by their inverse chance of response, given the treatment and the covariates. "
        if weighted
        else "No covariate predicts which, so the others stand for them. "
    )
    note += "That assumes that the outcome itself has no further bearing on its absence."
    return replace(kept, remarks=[*kept.remarks, note])
