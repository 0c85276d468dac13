"""The simplest textbook analysis of each design, written apart from the product's.

With one effect that is least squares with a level for each task, its two-stage form, Mantel and Haenszel's ratio, or a
fixed-effect mean. Otherwise it is REML with its BLUPs, or the plain mean where effects follow their errors. Differences
are tested by the F test, or by Welch's where each task has its own variance.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.stats import f, t

from benchmarks.calibration.trial import Design, Trial
from orthofuse.arrays import Array, renumber, sum_by
from orthofuse.nuisance.absorbing import Within, nested


@dataclass(frozen=True)
class Sites:
    """One term. Each row moves its task's estimate by `moves`, and the common estimate by `common_moves`."""

    values: Array  # (m,), NaN where a task has none
    variance: Array  # (m,)
    common: float
    common_variance: float
    moves: Array | None = None
    task: Array | None = None
    ways: tuple[Array, ...] = ()
    df: Array | float = 1e9  # of the variances: one number if they are pooled, or (m,)

    def variance_of(self, weight: Array) -> float:
        return weight**2 @ self.variance if self.moves is None else clustered(weight[self.task] * self.moves, self.ways)


@dataclass(frozen=True)
class Answer:
    estimate: float
    margin: float
    blups: Array
    alike: Array  # the log p-value of one effect; and that of the same test once the true effects are taken out


def clustered(moves: Array, ways: tuple[Array, ...]) -> float:
    """CR1, in one way or two."""

    def one(codes: Array) -> float:
        sums = np.bincount(renumber(codes), moves)
        return sums @ sums * len(sums) / (len(sums) - 1)

    if len(ways) == 1:
        return one(ways[0])
    return max(one(ways[0]) + one(ways[1]) - one(ways[0] * (ways[1].max() + 1) + ways[1]), *map(one, ways))


def _regression(frame: pd.DataFrame, trial: Trial, y: Array, controls: pd.DataFrame) -> list[tuple[Array, ...]]:
    """For each term: the tasks' slopes, their design's variances and their squared residuals, the common slope, and the
    rows' moves of each slope.
    """
    options, task = trial.options, frame["task"].to_numpy()
    weight = frame[options["weights"]].to_numpy() if "weights" in options else np.ones(len(frame))
    weight = weight / (np.bincount(task, weight) / np.bincount(task))[task]
    levels = [controls.pop(name).cat.codes.to_numpy() for name in controls.select_dtypes("category")]
    if unit := getattr(options.get("model"), "unit", None):
        period = pd.factorize(frame[options["model"].time])[0]
        levels += [frame[unit].to_numpy(), task * (period.max() + 1) + period]
    treatments = frame[options.get("treatment", ["t"])].to_numpy(float)
    if options.get("model") == "ate" and treatments.max() > 1:
        treatments = np.eye(3)[frame["t"]][:, 1:]
    within, root = Within([*levels, task], weight), np.sqrt(weight)[:, None]
    x = within(controls.to_numpy(float)) * root

    def left(columns: Array) -> Array:
        columns = within(columns) * root
        return columns - x @ np.linalg.lstsq(x.T @ x, x.T @ columns, rcond=1e-12)[0] if x.size else columns

    dose = riesz = left(treatments)
    if "instrument" in options:
        z = left(frame[options["instrument"]].to_numpy())
        riesz = z @ np.linalg.lstsq(z, dose)[0]
    cross, slopes = sum_by(task, riesz[:, :, None] * dose[:, None]), np.zeros((task.max() + 1, dose.shape[1]))
    bread, whole = np.linalg.pinv(cross, rtol=1e-9), np.linalg.inv(cross.sum(0))
    for _ in range(1 + 4 * bool(x.size)):  # the covariates' slopes are fitted again beside the tasks' own
        rest = left((y - (treatments * slopes[task]).sum(1))[:, None])
        slopes = slopes + (change := (bread @ sum_by(task, riesz * rest)[..., None])[..., 0])
    rest, first = rest - (dose * change[task]).sum(1, keepdims=True), left(y[:, None])
    common, pull = whole @ (riesz * first).sum(0), (bread[task] @ riesz[..., None])[..., 0]
    units = len(frame.groupby(["task", options["groups"]])) if isinstance(options.get("groups"), str) else len(y)
    spent = units / (units - len(slopes) - x.shape[1])
    moves, common_moves = pull * rest * spent, riesz @ whole.T * (first - dose @ common[:, None]) * np.sqrt(spent)
    if levels and not unit and not options.get("groups"):  # the levels beyond each task's own take their share too
        more = np.sqrt(_spent_on(levels) * (1 - len(slopes) / units * nested(levels[0], task)))
        moves, common_moves = more * moves, more * common_moves
    design = sum_by(task, pull**2 * weight[:, None]) * (np.abs(np.linalg.det(cross)) > 1e-9)[:, None]
    squares = [np.bincount(task, rest[:, 0] ** 2)] * len(common)
    return list(zip(slopes.T, design.T, squares, common, moves.T, common_moves.T, strict=True))


def _spent_on(levels: list[Array]) -> float:
    """n / (n - levels). As in reghdfe, a row alone in its level does not count."""
    kept = np.all([np.bincount(codes)[codes] > 1 for codes in levels], axis=0)
    return kept.sum() / max(kept.sum() - 1 - sum(len(np.unique(codes[kept])) - 1 for codes in levels), 1)


def _ratio(frame: pd.DataFrame) -> Sites:
    """Mantel and Haenszel's with a sandwich error; and logs, with half an event added where an arm has none."""
    cells = frame.groupby(["task", "t"])["y"].agg(["mean", "var", "size"]).unstack().fillna(0)
    mean, variance, n = (cells[name].to_numpy(float) for name in ("mean", "var", "size"))
    weight, n = n.prod(1) / n.sum(1), np.where(n.all(1)[:, None], n, np.nan)
    control, treated = weight @ mean
    noise = np.nansum(weight**2 * (variance / n @ [control**-2, treated**-2]))
    if frame["y"].isin([0, 1]).all():
        half = ((mean == 0) | (mean == 1)).any(1, keepdims=True) / 2
        mean, n = (mean * n + half) / (n + 2 * half), n + 2 * half
        variance = mean * (1 - mean)
    return Sites(np.log(mean) @ [-1, 1], (variance / n / mean**2).sum(1), np.log(treated / control), noise)


def _sites(trial: Trial, design: Design) -> list[Sites]:
    if trial.summaries is not None:
        values, errors = trial.summaries
        variances = np.diagonal(errors, axis1=1, axis2=2) if errors.ndim == 3 else errors[:, None] ** 2
        each = zip(values.reshape(len(values), -1).T, variances.T, strict=True)
        return [Sites(y, v, np.average(y, weights=1 / v), 1 / (1 / v).sum()) for y, v in each]
    frame, options, model = trial.frame, trial.options, trial.options.get("model")
    if getattr(model, "contrast", None) == "ratio":
        return [_ratio(frame)]
    task, mediator = frame["task"].to_numpy(), getattr(model, "mediator", None)
    roles = [*options.values(), getattr(model, "unit", None), getattr(model, "time", None)]
    taken = {"task", "y", "t", *(name for role in roles for name in np.ravel(role).tolist() if isinstance(name, str))}
    listed = options.get("covariates", [name for name in frame if name not in taken])
    controls = frame[list(dict.fromkeys([*listed, *[mediator] * bool(mediator)]))].assign(**trial.controls)
    for name in controls.select_dtypes(["str", "object"]):
        controls[name] = pd.Categorical(controls[name].fillna("missing"))
    y = frame["y"].to_numpy(float) - (frame["before"].to_numpy() if options.get("pre_outcome") else 0)
    terms = _regression(frame, trial, y, controls.copy())
    if mediator:  # Judd and Kenny's difference of coefficients
        total = _regression(frame, trial, y, controls.drop(columns=[mediator, *trial.controls]))[0]
        terms.append(tuple(a - b * (k not in (1, 2)) for k, (a, b) in enumerate(zip(total, terms[0], strict=True))))
    names = np.ravel(options.get("groups") or options.get("time") or getattr(model, "unit", None) or []).tolist()
    ways, found = tuple(pd.factorize(frame[name])[0] for name in names) or (np.arange(len(y)),), []
    cell = pd.factorize(task * (ways[0].max() + 1) + ways[0])[0]
    for slopes, shape, squares, common, moves, common_moves in terms:
        own, held = np.bincount(task, moves * np.bincount(cell, moves)[cell]), shape > 0
        if design.unequal:  # arms have a variance each, and a dose has the classical one
            df = np.bincount(task) - 2
            variance = own if frame["t"].nunique() == 2 else shape * squares / df
        else:
            df = cell.max() - 2 * held.sum()
            variance = shape * np.average(own[held] / shape[held], weights=np.bincount(task)[held])
        noise = clustered(common_moves, (*ways, task) if "time" in options else ways)
        found.append(Sites(np.where(held, slopes, np.nan), variance, common, noise, moves, task, ways, df))
    return found


def _reml(values: Array, variance: Array, design: Array) -> tuple[float, Array]:
    """The variance between tasks, and the line."""

    def fit(deviation: float) -> tuple[float, Array]:
        weight = 1 / (variance + deviation**2)
        line = design @ np.linalg.solve(gram := design.T * weight @ design, design.T * weight @ values)
        return np.linalg.slogdet(gram)[1] - np.log(weight).sum() + weight @ (values - line) ** 2, line

    most = 2 * values.std()
    best = minimize_scalar(lambda at: fit(at)[0], bounds=(0, most), method="bounded", options={"xatol": 1e-6 * most}).x
    return best**2, fit(best)[1]


def _alike(values: Array, variance: Array, df: Array | float) -> float:
    """The log p-value of one effect, by the F test. With `df` for each task it is Welch's (1951)."""
    m, share = len(values), 1 / variance / (1 / variance).sum()
    statistic = ((values - share @ values) ** 2 / variance).sum() / (m - 1)
    if np.ndim(df):
        unsure = ((1 - share) ** 2 / df).sum() / (m**2 - 1)
        statistic, df = statistic / (1 + 2 * (m - 2) * unsure), 1 / (3 * unsure)
    return f.logsf(statistic, m - 1, df)


def _by_placebos(trial: Trial) -> Answer:
    """Plain differences in differences, with one variance for each date from the controls, as Conley and Taber have."""
    y, d = (trial.frame.pivot(index="task", columns="period", values=name).to_numpy() for name in ("y", "t"))
    treated, after = d.any(1), d[d.any(1)]
    base = np.roll(np.diff(after, prepend=0), -1) if np.ptp(after.sum(1)) else 1 - after
    contrasts = after / after.sum(1, keepdims=True) - base / base.sum(1, keepdims=True)
    gap, m, n = y - y[~treated].mean(0), len(after), (~treated).sum()
    values, placebos = (gap[treated] * contrasts).sum(1), gap[~treated] @ contrasts.T
    variance, blups = placebos.var(0, ddof=1), np.zeros(len(y))
    error = np.sqrt(variance.sum() / m**2 + placebos.mean(1).var(ddof=1) / n)
    between = max(values.var(ddof=1) - variance.mean(), 0) if m > 1 and np.ptp(trial.truth) else 0
    blups[treated] = values.mean() + between / (between + variance) * (values - values.mean())
    both = values, values - trial.truth[treated]
    alike = [_alike(each, np.full(m, variance.mean()), n - 1) if m > 1 else 0 for each in both]
    return Answer(values.mean(), t.ppf(0.975, n - 1) * error, blups, np.array(alike))


def textbook(trial: Trial, design: Design) -> list[Answer]:
    """For each term."""
    if trial.counted is not None:
        return [_by_placebos(trial)]
    found, one_effect = [], not np.ptp(trial.truth, axis=0).any()
    for sites, truth in zip(_sites(trial, design), trial.truth.reshape(len(trial.truth), -1).T, strict=True):
        held = np.isfinite(sites.values) & (sites.variance > 0)
        values, variance, m = sites.values[held], sites.variance[held], held.sum()
        between, line = _reml(values, variance, np.ones((m, 1)))
        weight = np.zeros(len(held))
        weight[held] = 1 if design.follows else 1 / (variance + between)
        weight /= weight.sum()
        if one_effect:
            estimate, margin = sites.common, 1.96 * np.sqrt(sites.common_variance)
        else:
            noise = np.nan_to_num(sites.variance_of(weight), nan=weight[held] ** 2 @ variance)
            error = np.sqrt(noise + between * weight @ weight * (not design.follows))
            estimate, margin = weight[held] @ values, error * (1.96 if design.follows else t.ppf(0.975, m - 1))
        df = sites.df[held] if np.ndim(sites.df) else sites.df
        alike = [_alike(each, variance, df) for each in (values, values - truth[held])]
        blups = np.full(len(held), line[0])
        if trial.traits is not None:
            between, line = _reml(values, variance, np.column_stack([np.ones(m), trial.traits.to_numpy(float)]))
        blups[held] = line + between / (between + variance) * (values - line)
        found.append(Answer(estimate, margin, blups, np.array(alike)))
    return found
