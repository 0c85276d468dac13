"""The library's functions."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from orthofuse.arrays import Array
from orthofuse.checkpoints import Checkpoints
from orthofuse.combining import MINIMUM_COUNT, SiteSummary, combined, for_a_site, site_summary
from orthofuse.errors import DataError, OrthofuseWarning, SettingsError
from orthofuse.fusion.penalties import from_matrix
from orthofuse.fusion.settings import Fusion, as_fusion
from orthofuse.fusion.solve import solve_quadratic
from orthofuse.inference.fusing import fuse_tasks
from orthofuse.inference.reported import from_reported, reported_nests
from orthofuse.large import summarise_parts
from orthofuse.models.adapter import Loss
from orthofuse.on_disk import as_large, in_memory, read_part, workplace
from orthofuse.result import Result
from orthofuse.runner import answer, conclude, run
from orthofuse.simulation.check import Check, run_check
from orthofuse.specification import Specification, specify
from orthofuse.study.admission import Account
from orthofuse.study.reading import leak_notes, read_study
from orthofuse.study.target import read_target
from orthofuse.table.frames import cells_of, of_one_site
from orthofuse.table.rows import COMMON, TypedRows
from orthofuse.table.table import Table


def fit(
    frame: Any,
    task: Any,
    outcome: Any,
    treatment: Any,
    covariates: Sequence[Any] | Mapping[Any, Sequence[Any]] | str,
    *,
    model: str | Loss = "plm",
    learner: Any = None,
    classifier: Any = None,
    folds: int | str = 5,
    fusion: str | Fusion = "auto",
    seed: int = 0,
    weights: Any = None,
    groups: Any = None,
    repeats: int = 1,
    pre_outcome: Any = None,
    instrument: Any = None,
    strict: bool = False,
    executor: Any = None,
    level: float = 0.95,
    time: Any = None,
    replicate_weights: Any = None,
    replicate_scale: float | None = None,
    weighting: str = "auto",
    strata: Any = None,
    nest: Any = None,
    mix: Any = None,
    part_rows: int | None = None,
    cache: str | PathLike[str] | None = None,
) -> Result:
    """Estimates an effect in each task by double machine learning, finds the tasks that share one, and pools them.

    Parameters
    ----------
    frame
        A pandas or Polars data frame, an Arrow table, or a dict of columns. Or a table that need not fit in memory: the
        path of Parquet files (one, a folder or a pattern), or a Dask frame.
    task, outcome, treatment
        Column names, or formulas such as "log(sales)". Several treatments give a vector effect. With no task, the
        table is one.
    covariates
        A list (which may be empty), a dict of lists by task, or "rest".
    model
        "plm", "ate", "did", "pliv", `ATE(...)`, `DiD(...)`, `Mediation(...)` or your own `Loss`.
    learner, classifier
        None for the default, which borrows across tasks; "own" for the same on each task's rows alone; a scikit-learn
        estimator; or a dict of them by task.
    folds
        A count, "single" for the paper's single split, or a column that holds each row's fold.
    fusion
        "auto", "paper" or a `Fusion`.
    seed
        Fixes the folds and the learners.
    weights
        A column of survey weights.
    groups
        A column of labels that dependent rows share, or two such columns.
    repeats
        How many random splits to average.
    pre_outcome, instrument
        For "did" on a wide panel, the outcome before treatment; for "pliv", a column or a list.
    strict
        Raise an error, rather than warn, for a task that cannot be estimated.
    executor
        None for all cores, a number of workers, a Dask address or client, or a `concurrent.futures.Executor`.
    level
        The confidence level of every interval.
    time
        A column of periods, where each task's rows are a series and tasks may share shocks.
    replicate_weights, replicate_scale
        A survey's replicate weights, as a list or a pattern such as "NWEIGHT*", from which errors then come; and the
        factor on their sum of squares, where it is not a jackknife's (R - 1) / R, 1 / R or 4 / R.
    weighting
        The average that `headline` leads with: "auto", "tasks", "rows", "random effects" or "precision".
    strata
        A column of a survey's strata. Any `groups` are its sampling units, and may be numbered within them.
    nest
        A column of the larger places in which tasks lie, such as districts; or several, from the largest down.
    mix
        "common", or a table of covariates. Each task's effect is then for that one mix of people: that of all the
        rows, or the table's.
    part_rows
        Such a table is fitted in parts of about this many rows, if it has more. By default a part has 12 million
        cells, and a table of up to four parts is taken whole.
    cache
        A folder for those parts, from which an interrupted fit resumes. Dask's workers must be able to reach it.

    Returns
    -------
    Result
        Print it for a summary, or call its `report`.

    Examples
    --------
    >>> from orthofuse.simulation import generate
    >>> design = generate("plm", delta=1, tasks=6, size=0.1)  # synthetic
    >>> result = orthofuse.fit(design.frame, "task", "y", "t", design.covariates)
    >>> result.overall["weighting"].tolist()
    ['tasks', 'rows', 'random effects']
    """
    roles = {"task": task, "outcome": outcome, "treatment": treatment, "covariates": covariates, "time": time}
    roles |= {"weights": weights, "groups": groups, "strata": strata, "pre_outcome": pre_outcome, "nest": nest}
    roles |= {"instrument": instrument, "replicate_weights": replicate_weights, "replicate_scale": replicate_scale}
    learning = {"learner": learner, "classifier": classifier, "folds": folds, "repeats": repeats, "seed": seed}
    spec = specify(model, fusion, **roles, **learning, mix=mix, strict=strict, level=level, weighting=weighting)
    with workplace(cache, executor, frame, [spec, part_rows]) as place:
        if (large := as_large(frame, spec, part_rows, place, executor)) and (parts := large.parts(place)):
            found = summarise_parts(spec, parts, partial(read_part, spec), place)
            result = conclude(spec, found := replace(found, account=found.account.noting(large.notes)))
            _warn(found.account, result.notes, 3)
            return result
        return _fit(spec, large.whole() if large else frame, executor)[0]


def _fit(spec: Specification, frame: Any, executor: Any) -> tuple[Result, TypedRows]:
    typed = read_study(frame, spec.roles, spec.model)
    if isinstance(spec.mix, str) and spec.mix != COMMON:
        raise SettingsError(f"mix must be '{COMMON}' or a table of covariates, not {spec.mix!r}.")
    if spec.mix is not None and not isinstance(spec.mix, str):
        typed = replace(typed, target=read_target(Table(cells_of(spec.mix)), typed.covariates, spec.weights))
    ids = pd.Series(frame.index.to_flat_index(), typed.frame.index) if isinstance(frame, pd.DataFrame) else None
    result, account = run(spec, typed, executor, leak_notes(typed), ids)
    _warn(account, result.notes, 4)
    return result, typed


def _warn(account: Account, notes: list[str], stacklevel: int) -> None:
    if account.dropped:
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in account.dropped.items())
        warnings.warn(f"Rows dropped ({reasons}).", OrthofuseWarning, stacklevel=stacklevel)
    for note in notes:
        if note not in account.remarks:
            warnings.warn(note, OrthofuseWarning, stacklevel=stacklevel)


def check(
    frame: Any,
    task: Any,
    outcome: Any,
    treatment: Any,
    covariates: Sequence[Any] | Mapping[Any, Sequence[Any]] | str,
    *,
    replicates: int = 20,
    cache: str | PathLike[str] | None = None,
    **options: Any,
) -> Check:
    """Reruns your analysis where the truth is known, to see whether it works on these data.

    First the treatment is replaced by a placebo that keeps its groups and periods. Then effects are planted on your
    covariates, with confounding and noise imitated from your data. A pass says nothing of unmeasured confounders.

    Parameters
    ----------
    frame, task, outcome, treatment, covariates, **options
        As for `fit`. The replicates are shared out by its `executor`.
    replicates
        Of the placebo, and of one planted effect. Planted differences get half as many. Each takes as long as `fit`.
    cache
        A folder for finished replicates, from which an interrupted check resumes.

    Returns
    -------
    Check
        With `passed`, the `table` of bias, coverage and false heterogeneity, and the `result` on the real data, whose
        report shows the outcome. Print it for plain words and what to try next.

    Examples
    --------
    >>> from orthofuse.simulation import generate
    >>> design = generate("plm", delta=1, tasks=3, size=0.05)  # synthetic
    >>> outcome = orthofuse.check(design.frame, "task", "y", "t", ["x1"], learner="linear", replicates=6)
    >>> outcome.table["test"].unique().tolist()
    ['placebo', 'planted effect', 'planted differences']
    """
    executor, saved = options.pop("executor", None), None
    spec = specify(task=task, outcome=outcome, treatment=treatment, covariates=covariates, **options)
    result, typed = _fit(spec, in_memory(frame, spec, executor, "check"), executor)
    if cache is not None:  # the result stands for the code too
        key = joblib.hash([typed.frame, typed.covariates, spec, result.tasks])
        saved = Checkpoints(Path(cache).expanduser() / key)
    return run_check(typed, spec, result, replicates, executor, saved)


def fuse(
    estimates: ArrayLike,
    std_errors: ArrayLike,
    names: Any = None,
    fusion: str | Fusion = "auto",
    seed: int = 0,
    *,
    level: float = 0.95,
    weighting: str = "auto",
    nest: Any = None,
) -> Result:
    """Clusters and pools independent tasks from their estimates and standard errors alone, keeping their order.

    Parameters
    ----------
    estimates, std_errors
        One for each task. For vector effects give estimates (m, d), with errors (m, d) or covariances (m, d, d).
        Where both carry labels, as a pandas index, columns or a dict's keys, they are matched by label.
    names
        The tasks' names. By default any labels, or else 0, 1, ...
    fusion
        "auto", "paper" or a `Fusion`.
    seed
        Only recorded: the same summaries always give the same answer.
    level
        The confidence level of every interval.
    weighting
        As for `fit`, but without "rows".
    nest
        The larger place in which each task lies; or a table or dict of such labels, from the largest places down.

    Returns
    -------
    Result

    Examples
    --------
    >>> sites = orthofuse.fuse([0.10, 0.14, 0.08, 0.92, 0.88], [0.05] * 5, names=list("abcde"))
    >>> sites.verdict, sites.clusters["members"].tolist()
    ('separated', [['a', 'b', 'c'], ['d', 'e']])
    """
    column = getattr(names, "name", None) or getattr(getattr(estimates, "index", None), "name", None)
    spec = specify(task=str(column or "site"), fusion=fusion, seed=seed, level=level, weighting=weighting)
    pilots = from_reported(estimates, std_errors, names)
    nests = None if nest is None else reported_nests(nest, pilots.names, estimates)
    return answer(spec, pilots, fuse_tasks(pilots, spec.fusion), Account(), nests=nests)


def summarise(
    frame: Any,
    task: Any,
    outcome: Any,
    treatment: Any,
    covariates: Sequence[Any] | str,
    *,
    name: Any = None,
    minimum_count: int = MINIMUM_COUNT,
    **options: Any,
) -> SiteSummary:
    """For a site whose rows may not leave: all that `combine` needs of them. This is not differential privacy.

    Parameters
    ----------
    frame, task, outcome, treatment, covariates, **options
        As for `fit`, and the same at every site. The default learner keeps to the task's own rows.
    name
        The site's name, where its table has no task column.
    minimum_count
        No count below this is given, and a task with such an arm, or so few events in one, is refused.

    Returns
    -------
    SiteSummary
        Print it to read it, and call its `save` with the name of a file.

    Examples
    --------
    >>> from orthofuse.simulation import generate
    >>> rows = generate("plm", delta=1, tasks=3, size=0.05).frame.query("task == task.min()")  # synthetic
    >>> orthofuse.summarise(rows, "task", "y", "t", ["x1"]).save("site.json")
    """
    executor = options.pop("executor", None)
    spec = for_a_site(specify(task=task, outcome=outcome, treatment=treatment, covariates=covariates, **options), name)
    cells = cells_of(in_memory(frame, spec if name is None else replace(spec, task=None), executor, "site's summary"))
    typed = read_part(spec, cells if name is None else of_one_site(cells, spec.task, name))
    summary, account = site_summary(spec, typed, minimum_count, executor, None, {})
    _warn(account, account.notes + [f"Left out: {account.reasons}."] * bool(account.left_out), 3)
    return summary


def combine(files: Any, *, fusion: str | Fusion = "auto", level: float = 0.95, weighting: str = "auto") -> Result:
    """The whole study from its sites' summaries, as `fit` with the learner "own" gives it from their rows.

    Parameters
    ----------
    files
        A list of the files that sites sent, a folder of them or a pattern; or what `summarise` returned.
    fusion, level, weighting
        As for `fit`.

    Returns
    -------
    Result

    Examples
    --------
    >>> from orthofuse.simulation import generate
    >>> sites = generate("plm", delta=1, tasks=3, size=0.05).frame.groupby("task")  # synthetic
    >>> len(orthofuse.combine([orthofuse.summarise(rows, "task", "y", "t", ["x1"]) for _, rows in sites]).tasks)
    3
    """
    spec, found = combined(files, fusion=as_fusion(fusion), level=level, weighting=weighting)
    _warn(found.account, (result := conclude(spec, found)).notes, 3)
    return result


def solve_fused(a: ArrayLike, b: ArrayLike, penalties: ArrayLike, *, solver: str = "native") -> Array:
    """Minimises sum_j a[j] (theta[j] - b[j])**2 + sum_{j<k} penalties[j, k] |theta[j] - theta[k]|.

    Parameters
    ----------
    a, b
        Each (m,). For vector effects, b is (m, d), a is (m,) or (m, d, d), and the distance is Euclidean.
    penalties
        (m, m), symmetric or upper triangular. It may hold infinities.
    solver
        "native" or "cvxpy".

    Returns
    -------
    numpy.ndarray
        Of the shape of b. Fused tasks get identical values.

    Examples
    --------
    >>> orthofuse.solve_fused([1, 1], [0, 1], [[0, 5], [5, 0]]).tolist()
    [0.5, 0.5]
    """
    try:
        weight, target, matrix = (np.asarray(values, dtype=float) for values in (a, b, penalties))
    except (TypeError, ValueError) as error:
        raise DataError(f"a, b and penalties must be arrays of numbers: {error}.") from None
    if target.ndim not in (1, 2) or not target.size or not np.isfinite(target).all():
        raise DataError("b must hold finite numbers, with shape (m,) or (m, d).")
    m, d = target.reshape(len(target), -1).shape
    if weight.shape not in ((m,), (m, d, d)) or matrix.shape != (m, m):
        raise DataError(f"For {m} tasks, a must have shape ({m},) or ({m}, {d}, {d}), and penalties ({m}, {m}).")
    if not np.isfinite(weight).all():
        raise DataError("a must be finite.")
    weight = weight[:, None, None] * np.eye(d) if weight.ndim == 1 else (weight + weight.transpose(0, 2, 1)) / 2
    if np.linalg.eigvalsh(weight).min() <= 0:
        raise DataError("a must be positive (positive definite, for vector effects).")
    upper, lower = np.triu(matrix, 1), np.tril(matrix, -1).T
    if not (upper >= 0).all() or (
        lower.any() and not np.array_equal(upper, lower) and not np.allclose(upper, lower, atol=0)
    ):
        raise DataError("penalties must be 0 or more, and symmetric or upper triangular.")
    theta, _ = solve_quadratic(weight, target.reshape(m, d), from_matrix(upper), Fusion(solver=solver).solver)
    return theta.reshape(target.shape)
