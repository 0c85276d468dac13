"""Covariates with missing values. A flag for the gaps serves unless what they hide confounds; then the rows must go.

A flag loses no rows, and is right in a trial, for "not applicable", and for a covariate that confounds little. A
regression within tasks gives the bias that it would leave, and so says which covariates need complete rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from orthofuse.arrays import CHANCE, NOTE_BY_CHANCE, ROUNDING, SLIGHT, TOLERATED_BIAS, Array, one_thread, ratio
from orthofuse.errors import some
from orthofuse.models.model import CLIP, Model
from orthofuse.nuisance.absorbing import Within
from orthofuse.nuisance.encoding import MOST_LEVELS, as_column
from orthofuse.study.covariates import why_unused
from orthofuse.study.nonresponse import doses_of, how_much, matrix_of, reweighted
from orthofuse.table.formulas import LOOKS_BACK
from orthofuse.table.ids import in_order, key_of
from orthofuse.table.periods import PERIOD_NAME
from orthofuse.table.roles import as_list
from orthofuse.table.rows import TypedRows

CLEARLY = ndtri(1 - NOTE_BY_CHANCE / 2)  # standard errors, by which the data contradict a reading of the gaps


@dataclass(frozen=True)
class Gap:
    """Covariates that are missing in the same rows."""

    names: list[Any]
    rows: Array  # (N,) a mask
    bias: Any = 0.0  # (k,) that a flag would leave, in standard errors of the pooled slopes
    statistic: float = 0.0  # chi-square, for their bearing on the treatment
    df: int = 1
    applies: bool = True  # or else the values do not exist

    @property
    def listed(self) -> str:
        return some(f"'{name}'" for name in self.names)


def with_gaps_mended(typed: TypedRows, model: Model, imputed: bool) -> TypedRows:
    """From rows whose roles are complete. Where the gaps are `imputed` by the user's learner, no row is left out."""
    for name in typed.covariates:  # a series has no earlier value at its start
        if LOOKS_BACK.search(str(name)) and 0 < (gone := typed.covariates[name].isna().to_numpy()).mean() < 1:
            typed = typed.without(gone, f"missing {name}")
    arms, task = model.uses_arms, in_order(typed.frame[typed.roles.task])[0]
    if not (gaps := _gaps(typed, task)):
        return typed
    if not model.known_propensity:
        with one_thread():
            gaps = _judged(typed, gaps, task, arms)
    harmful, notes, remarks, whole = _harmful(gaps), list(typed.notes), list(typed.remarks), typed
    kept = np.ones(len(task), dtype=bool)
    for k, gap in enumerate(harmful):
        opening = f"{gap.listed} is missing in {how_much(whole, gap.rows, arms)}, and confounds the effect"
        if imputed:
            notes.append(f"{opening}. Your learner imputes it, which does not adjust those rows for it.")
        elif (kept & ~gap.rows).mean() < SLIGHT:
            notes.append(
                f"{opening}, but too few rows are complete to adjust for it. That may bias the average by "
                f"{np.abs(gap.bias).max():.1f} standard errors. Impute the values, or use fewer covariates."
            )
        elif (gone := gap.rows[kept]).any():
            unknown = {name for later in harmful[k:] for name in later.names}
            others = matrix_of(typed.covariates, [name for name in typed.covariates if name not in unknown])
            typed, kept = typed.counting(f"missing {some(gap.names)}", typed.count(gone)), kept & ~gap.rows
            typed, weighted = reweighted(typed, ~gone, np.column_stack(_effects(typed, arms)), others)
            notes.append(
                f"{opening}. Those rows are left out{', and the others weighted to stand for them' * weighted}, "
                "which assumes that it is missing at random. If it does not apply to them, fill it with a constant."
            )
    if absent := [gap.listed for gap in gaps if not gap.applies]:
        remarks.append(f"Missing is taken to mean 'not applicable', and those rows are kept, in: {some(absent)}.")
    flagged = [gap for gap in gaps if gap.applies and all(gap is not each for each in harmful)]
    if flagged:
        rows = np.any([gap.rows for gap in flagged], 0)
        remarks.append(
            f"Covariates are missing in {how_much(whole, rows, arms)}: {some(gap.listed for gap in flagged)}. Those "
            "rows are kept and flagged, since what is missing does not seem to confound the effect."
        )
    return replace(typed, notes=notes, remarks=remarks)


def _gaps(typed: TypedRows, task: Array) -> list[Gap]:
    """A task that lacks a covariate throughout, or does not use it, has no gaps in it."""
    found: dict[bytes, Gap] = {}
    lists, names = typed.roles.covariates, in_order(typed.frame[typed.roles.task])[1]
    for name, column in typed.covariates.items():
        if not (gone := column.isna().to_numpy()).any():
            continue
        uses = np.bincount(task, ~gone) > 0
        if isinstance(lists, Mapping):
            users = {key_of(key) for key, own in lists.items() if name in as_list(own)}
            uses &= [key_of(key) in users for key in names]
        if (gone := gone & uses[task]).any() and not why_unused(column, task, not isinstance(lists, str)):
            found.setdefault(gone.tobytes(), Gap([], gone)).names.append(name)
    return list(found.values())


def _effects(typed: TypedRows, arms: bool) -> tuple[Array, Array]:
    """(N, k) what must be unconfounded, and (N,) the response."""
    frame, roles = typed.frame, typed.roles
    doses = frame[list(roles.instrument)].to_numpy(float) if roles.instrument else doses_of(typed, arms)
    y = frame[roles.outcome].to_numpy(float)
    doses = np.hstack([doses, frame[roles.extra.get("mediator", [])].to_numpy(float)])
    return doses, y if roles.pre_outcome is None else y - frame[roles.pre_outcome].to_numpy(float)


def _where_seen(column: pd.Series) -> Array:
    """Its levels' flags, or a line and a square; zero in the gaps."""
    values, seen = as_column(column).values, column.notna().to_numpy()
    if as_column(column).categorical:
        levels, count = np.unique(values[seen], return_counts=True)
        return 1.0 * (values[:, None] == levels[np.argsort(-count, kind="stable")[1:MOST_LEVELS]])
    line = np.where(seen, values - values[seen].mean(), 0)
    return np.column_stack([line, line**2][: 1 + (column.nunique() > 2)])


def _judged(typed: TypedRows, gaps: list[Gap], task: Array, arms: bool) -> list[Gap]:
    covariates, (doses, y), n = typed.covariates, _effects(typed, arms), len(task)
    rest = [name for name in covariates if all(name not in gap.names for gap in gaps)]
    blocks = [np.hstack([_where_seen(covariates[name]) for name in gap.names]) for gap in gaps]
    within, ends = Within([task], np.ones(n)), np.cumsum([block.shape[1] for block in blocks])
    x = within(np.column_stack([*blocks, *(gap.rows for gap in gaps), matrix_of(covariates, rest)]))
    x, spare = ratio(x, np.linalg.norm(x, axis=0)), max(n - task.max() - x.shape[1] - doses.shape[1], 1)
    inverse, doses, y = np.linalg.inv(x.T @ x + ROUNDING * np.eye(x.shape[1])), within(doses), within(y)
    on_doses, on_outcome = inverse @ (x.T @ doses), inverse @ (x.T @ y)
    doses, y = doses - x @ on_doses, y - x @ on_outcome
    slope = np.linalg.lstsq(doses, y)[0]
    noise, on_outcome = y - doses @ slope, on_outcome - on_doses @ slope
    spread, groups = np.sqrt((doses**2).sum(0) / spare), as_list(typed.roles.groups)
    unit, found = in_order(typed.frame[groups[0]])[0] if groups else np.arange(n), []

    def part_of(columns: Array, slopes: Array) -> Array:
        """What these columns explain beyond all the others."""
        return x @ (inverse[:, columns] @ np.linalg.solve(inverse[np.ix_(columns, columns)], slopes[columns]))

    for flag, (gap, block, end) in enumerate(zip(gaps, blocks, ends, strict=True), ends[-1]):
        shown = part_of(own := np.arange(end - block.shape[1], end), on_doses)
        parts = (shown * doses).sum(1)
        design_effect = max(float(ratio((np.bincount(unit, parts) ** 2).sum(), parts @ parts)), 1)
        statistic = ratio((shown**2).sum(0), spread**2).sum() / design_effect
        hidden = part_of(own, on_outcome) @ shown / (~gap.rows).sum()  # covariance, in each row of the gap
        bias, applies = ratio(hidden * gap.rows.sum(), spread * np.sqrt(n * noise @ noise / spare)), True
        if np.abs(bias[k := np.abs(bias).argmax()]) > TOLERATED_BIAS:
            adjusted, both = np.array([doses[:, k], noise]), np.append(own, flag)
            without = adjusted + [part_of(both, on_doses[:, k]), part_of(both, on_outcome)]
            applies = _applies(gap.rows, adjusted, without, _is_marked(gap.rows, covariates[rest]))
        found.append(Gap(gap.names, gap.rows, bias, statistic, max(block.shape[1], 1) * len(slope), applies))
    return found


def _is_marked(gone: Array, others: pd.DataFrame) -> bool:
    """Whether some values of another covariate mark these very rows, as 'single' does those with no spouse's age.

    A period does not count: a value that a wave did not ask for still exists.
    """
    for name, column in others.items():
        if column.dtype.kind == "M" or PERIOD_NAME.search(str(name).lower()):
            continue
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        if len(levels) <= min(MOST_LEVELS, gone.sum()):
            count, lacking = np.bincount(codes), np.bincount(codes, gone)
            if np.minimum(lacking, count - lacking).sum() <= CHANCE * min(gone.sum(), (~gone).sum()):
                return True
    return False


def _applies(gone: Array, adjusted: Array, without: Array, marked: bool) -> bool:
    """From (2, N) residuals of the treatment and the outcome, with and without these covariates.

    If the values do not exist, the slope in the gaps is the others' adjusted one. If they are missing at random, it is
    the unadjusted one of those others that are like them.
    """
    from sklearn.linear_model import LogisticRegression

    def slope(pair: Array, weight: Array) -> tuple[float, float]:
        t, y = pair - np.average(pair, 1, weight)[:, None]
        moves = ratio(weight * t, weight @ t**2)
        return moves @ y, (moves**2) @ (y - moves @ y * t) ** 2

    z = ratio(without.T, without.std(1))
    odds = np.exp(
        np.minimum(LogisticRegression(solver="newton-cholesky").fit(z, gone).decision_function(z), -np.log(CLIP))
    )
    (found, variance), others = slope(without, 1.0 * gone), (slope(adjusted, 1.0 * ~gone), slope(without, odds * ~gone))
    from_absent, from_hidden = (float(ratio(abs(found - each), np.sqrt(variance + more))) for each, more in others)
    if marked:
        return CLEARLY < from_absent > from_hidden
    return not from_hidden > CLEARLY > from_absent


def _harmful(gaps: list[Gap]) -> list[Gap]:
    """The worst first, until what the others leave is tolerable. None, where chance explains them, as in a trial."""
    gaps = [gap for gap in gaps if gap.applies]
    p_values = [chdtrc(gap.df, gap.statistic) for gap in gaps]
    jointly = chdtrc(max(sum(gap.df for gap in gaps), 1), sum(gap.statistic for gap in gaps))
    if min([jointly, *np.multiply(p_values, len(gaps))]) > NOTE_BY_CHANCE:
        return []
    gaps = [gap for gap, p_value in zip(gaps, p_values, strict=True) if p_value < CHANCE]
    gaps.sort(key=lambda gap: -np.abs(gap.bias).max())
    return [gap for k, gap in enumerate(gaps) if np.abs(sum(each.bias for each in gaps[k:])).max() > TOLERATED_BIAS]
