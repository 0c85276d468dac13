"""Regresses the tasks' effects on their traits, and shrinks each task towards tasks like it."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from orthofuse.arrays import Array, inverse, one_thread
from orthofuse.errors import some
from orthofuse.fusion.partition import candidates
from orthofuse.inference.answers import Answers
from orthofuse.inference.estimates import Estimates
from orthofuse.inference.meta import meta_regression
from orthofuse.inference.robust import Robust, robust, starting_partition
from orthofuse.inference.tables import INFERENCE, Tables, inference, robust_columns, task_columns, unbounded
from orthofuse.inference.traits import Traits, read_traits

INTERCEPT = "intercept"
LACKING = "task(s) lack a trait, and are left out of the regression on traits"
FEW_VALUES = "Some traits take only a few values over many tasks"
TASKS_A_VALUE = 4  # at which a correlation of a third among them doubles a variance
Found = TypeVar("Found", bound=Answers)


def explained(result: Found, traits: Any) -> Found:
    own, first = result.estimates_for("what explains the differences"), result.tasks.drop_duplicates("task")
    names, label, terms = first["task"].tolist(), first["cluster"].to_numpy(), result.terms
    read = read_traits(traits, names, result.details.subject.task)
    with one_thread():
        tables = moderators(own, terms, read, result.level)
        centres = result.clusters["estimate"].to_numpy().reshape(-1, len(terms))
        posterior = towards_their_like(own, read, tables["moderators"], centres, label, result.level)
    tasks = result.tasks.assign(**task_columns(own, posterior, label, result.level))
    clusters = result.clusters.assign(**robust_columns(posterior.clusters))
    notes = [note for note in result.notes if LACKING not in note and FEW_VALUES not in note]
    if own.nests is None and (
        few := [name for name, each in read.values.items() if each.nunique() * TASKS_A_VALUE <= len(each)]
    ):
        notes.append(
            f"{FEW_VALUES}: {some(few)}. If they describe larger places, such as regions, the tasks in one are not "
            "separate evidence, and these tests are too sure. Give those places as nest."
        )
    if lacking := first["task"][~read.complete].tolist():
        rows, columns = tasks["task"].isin(lacking), [*robust_columns(posterior.tasks), "rank_low", "rank_high"]
        tasks.loc[rows, columns] = result.tasks.loc[rows, columns]
        notes.append(f"{len(lacking):,} {LACKING}: {some(lacking)}.")
    if not result.recommended:
        tasks, clusters = unbounded(tasks, len(names)), unbounded(clusters, len(names))
        tables["moderators"] = unbounded(tables["moderators"], len(names))
    tables |= {"traits": read.values, "nearest": posterior.nearest}
    return replace(result, tasks=tasks, clusters=clusters, notes=notes).with_tables(tables)


def moderators(own: Estimates, terms: list[str], traits: Traits, level: float) -> Tables:
    """The tables moderators and explained, from the tasks that have all the traits.

    The table trait_fit holds what the regression expects of each such task from one trait, with the others at their
    means, and its own estimate adjusted likewise.
    """
    columns, rows, shares, fitted = traits.columns.to_numpy(), [], [], []
    centre, size = columns.mean(0), columns.std(0)
    design = np.column_stack([np.ones(len(columns)), (columns - centre) / size])
    # The fit is on standardised columns, whatever their units. This takes its coefficients back.
    back = np.diag([1, *1 / size])
    back[0, 1:] = -centre / size
    for name, term in zip(terms, (term.take(traits.complete) for term in own.terms()), strict=True):
        fit, before = meta_regression(term, design, back), meta_regression(term, design[:, :1]).between
        for trait, estimate, se, df in zip([INTERCEPT, *traits.columns], fit.estimate, fit.se, fit.df, strict=True):
            rows.append([name, trait, *inference(estimate, se, level, df)])
        parts, middle = (columns - centre) * fit.estimate[1:], fit.estimate[0] + centre @ fit.estimate[1:]
        for trait in traits.values:
            shown = np.equal(traits.owners, trait)
            line, adjusted = middle + parts[:, shown].sum(1), term.values - parts[:, ~shown].sum(1)
            fitted.append(pd.DataFrame({"term": name, "trait": trait, "effect": line, "adjusted": adjusted}))
        share = max(1 - fit.between / before, 0.0) if before else np.nan
        shares.append([name, share, np.sqrt(before), np.sqrt(fit.between), len(columns)])
    return {
        "moderators": pd.DataFrame(rows, columns=["term", "trait", *INFERENCE]),
        "explained": pd.DataFrame(shares, columns=["term", "share", "sd_before", "sd_left", "tasks"]),
        "trait_columns": pd.DataFrame({"column": traits.columns.columns, "trait": traits.owners}),
        "trait_fit": pd.concat(fitted, ignore_index=True),
    }


def towards_their_like(
    own: Estimates, traits: Traits, table: pd.DataFrame, centres: Array, label: Array, level: float
) -> Robust:
    """The posterior given the traits, starting from the slopes in the `table` of moderators.

    A task that lacks a trait stands at the others' mean.
    """
    d, columns = own.values.shape[1], np.zeros((len(label), traits.columns.shape[1]))
    columns[traits.complete] = traits.columns - traits.columns.mean()
    left = own.values - columns @ table["estimate"].to_numpy().reshape(d, -1)[:, 1:].T
    start = starting_partition(candidates(left, inverse(own.widened.separate)), d)
    return robust(own, start, centres, label, level, columns / columns.std(0))
