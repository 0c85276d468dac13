"""The library's functions."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from orthofuse.arrays import Array
from orthofuse.errors import DataError, OrthofuseWarning, SettingsError
from orthofuse.estimator.evidence import from_scores
from orthofuse.estimator.fusing import fuse_tasks
from orthofuse.estimator.infer import Background, check_level, infer
from orthofuse.estimator.prepare import split
from orthofuse.estimator.reading import leak_notes, read_study
from orthofuse.estimator.roles import Roles, as_list, as_model
from orthofuse.estimator.scoring import Plan, batches, score_batch, sort_out
from orthofuse.estimator.sharing import Sharing, learn
from orthofuse.estimator.summaries import from_summaries
from orthofuse.fusion.penalties import from_matrix
from orthofuse.fusion.settings import Fusion, as_fusion
from orthofuse.fusion.solve import solve_quadratic
from orthofuse.models.loss import Loss
from orthofuse.parallel import each
from orthofuse.report.wording import Wording
from orthofuse.result import Result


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
) -> Result:
    """Estimates an effect in each task by double machine learning, finds the tasks that share one, and pools them.

    Parameters
    ----------
    frame
        A pandas or Polars data frame, an Arrow table, or a dict of columns.
    task, outcome, treatment
        Column names, or formulas such as "log(sales)". Several treatments give a vector effect.
    covariates
        A list (which may be empty), a dict of lists by task, or "rest".
    model
        "plm", "ate", "did", "pliv", `ATE(...)`, `DiD(...)` or your own `Loss`.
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
    check_level(level)
    loss, settings = as_model(model), as_fusion(fusion)
    given = isinstance(folds, str) and folds != "single"
    if given and repeats != 1:
        raise SettingsError("Folds from a column cannot be repeated. Give folds a count, or leave repeats at 1.")
    optional = as_list(instrument), pre_outcome, weights, as_list(groups) or None, folds if given else None, time
    roles = Roles(task, outcome, as_list(treatment), covariates, *optional).with_columns_of(loss)
    typed = read_study(frame, roles, loss)
    study = split(typed, loss, learner, classifier)
    plan = Plan(loss, study.arms, 2 if given else folds, repeats, seed)
    sharing = Sharing(plan, study.tasks)
    learnt = dict(each(learn, sharing.lessons(), executor))
    done = dict(each(score_batch, batches(plan, sharing.offered([learnt[k] for k in sorted(learnt)])), executor))
    scores, left_out = sort_out([answer for k in sorted(done) for answer in done[k]] + list(study.emptied), strict)
    evidence = from_scores(loss, scores, study.terms)
    used = {"model": type(loss).__name__, "outcome": str(outcome), "folds": folds, "repeats": repeats, "seed": seed}
    wording = Wording(loss, str(outcome), [str(name) for name in roles.treatment], str(task))
    background = Background(study.dropped, left_out, study.notes + leak_notes(typed), used, wording.stored())
    result = infer(evidence, fuse_tasks(evidence, settings), settings, background, level)
    if study.dropped:
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in study.dropped.items())
        warnings.warn(f"Rows dropped ({reasons}).", OrthofuseWarning, stacklevel=2)
    for note in result.notes:
        if note not in study.remarks:
            warnings.warn(note, OrthofuseWarning, stacklevel=2)
    return result


def fuse(
    estimates: ArrayLike,
    std_errors: ArrayLike,
    names: Any = None,
    fusion: str | Fusion = "auto",
    seed: int = 0,
    *,
    level: float = 0.95,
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

    Returns
    -------
    Result

    Examples
    --------
    >>> sites = orthofuse.fuse([0.10, 0.14, 0.08, 0.92, 0.88], [0.05] * 5, names=list("abcde"))
    >>> sites.verdict, sites.clusters["members"].tolist()
    ('separated', [['a', 'b', 'c'], ['d', 'e']])
    """
    check_level(level)
    settings, evidence = as_fusion(fusion), from_summaries(estimates, std_errors, names)
    column = getattr(names, "name", None) or getattr(getattr(estimates, "index", None), "name", None)
    wording = Wording("summaries", "", [], str(column or "site"))
    background = Background(settings={"model": "summaries", "seed": seed}, wording=wording.stored())
    return infer(evidence, fuse_tasks(evidence, settings), settings, background, level)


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
