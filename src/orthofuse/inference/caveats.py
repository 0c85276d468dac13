"""What the diagnostics and other estimates say against the result: notes, and reasons to trust it less."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, stdtrit

from orthofuse.arrays import CHANCE, NOTE_BY_CHANCE, SLIGHT, TOLERATED_BIAS, Array, diagonal, ratio, scaled
from orthofuse.errors import some
from orthofuse.inference.estimates import Estimates
from orthofuse.inference.pilots import Pilots
from orthofuse.inference.tables import INFERENCE, Tables, headline_weights, inference
from orthofuse.models.model import INFLATION
from orthofuse.nuisance.scores import EVENTS, HALVES
from orthofuse.nuisance.task import LEAST_GAIN
from orthofuse.summaries.sites import POOR
from orthofuse.summaries.summary import Comparators
from orthofuse.summaries.transport import UNLIKE

WEAK_F = 10  # Staiger and Stock's rule
NOTABLE, GRAVE = 1.2, 2.0  # factors on a variance that, if missed, leave a 95% interval covering 92.6% and 83%
POOR_OVERLAP = 0.05  # share of a task's propensities clipped
# Rows that are out of an arm's reach are extrapolated, with a bias that pooling does not shrink. So the share of them
# that is tolerated falls with the root of the number of tasks.
TOLERATED_ALWAYS = 0.01
FEWEST_EVENTS = 10  # in a cluster: Cochran's five for each arm
TAKE_CHANGES = (
    "Estimate from changes, as in diff(y) on diff(t). That understates an effect that builds up over periods, or whose "
    "treatment is measured with noise, so compare longer changes too, such as diff(y, 5) on diff(t, 5)."
)
WANDERING = (
    "The series wander like random walks, so differences between tasks cannot be told from noise, and are not tested. "
    + TAKE_CHANGES
)
UNSEEN = LEAST_GAIN / 2  # a share of the variance too small for trees to be kept, and so the bias over one row's error


@dataclass(frozen=True)
class Caveats:
    notes: list[str]
    objection: str | None  # to calling the clusters separated
    refusal: str | None  # why no interval can be recommended


def caveats_of(pilots: Pilots, diagnostics: pd.DataFrame, label: Array) -> Caveats:
    notes, objection, refusal, optimism = _failed_learners(diagnostics), None, None, pilots.optimism
    if shocks := _ignored_shocks(pilots):
        notes, objection = notes + shocks, "the errors ignore shocks that the tasks share"
    if pilots.wanders:
        notes.append(
            f"{WANDERING} Errors here are raised to the scatter of any other tasks, and may still be too small."
        )
    if optimism > NOTABLE:
        notes.append(
            f"The tasks' own standard errors may need to be {np.sqrt(optimism) - 1:.0%} larger, because tasks have few "
            "rows or groups, influential rows or poor overlap. Use the robust intervals for single tasks."
        )
    if EVENTS in diagnostics and diagnostics[EVENTS].notna().all():
        sides = diagnostics[EVENTS], diagnostics["n"] - diagnostics[EVENTS]
        if min(np.bincount(label, side).min() for side in sides) < FEWEST_EVENTS:
            objection = "some group rests on a handful of events"
    if POOR in diagnostics and diagnostics[POOR].any():
        remedy = "Look at its path." if pilots.sites and pilots.sites.donors else "Try the method 'synthetic'."
        notes.append(
            f"The fit before treatment is poor in task {some(diagnostics['task'][diagnostics[POOR]])}: the controls "
            f"did not follow its path even then. Its interval holds only if they stray as much. {remedy}"
        )
    if UNLIKE in diagnostics and (unlike := diagnostics[UNLIKE] > SLIGHT).any():
        notes.append(
            f"In task {some(diagnostics['task'][unlike])}, nobody is like part of the mix (up to "
            f"{diagnostics[UNLIKE].max():.0%} of it). For that part the effect is extrapolated from the other tasks. "
            "The diagnostics give each one's share."
        )
    if "first-stage F" in diagnostics and (weak := diagnostics["first-stage F"] < WEAK_F).any():
        notes.append(
            f"Weak instrument (first-stage F below {WEAK_F}) in task {some(diagnostics['task'][weak])}: "
            "their own estimates and errors are unreliable."
        )
        objection = "some tasks have a weak instrument"
        if weak.mean() > 0.5:
            refusal = "the instrument is weak in most tasks. Find a stronger one, or merge tasks into larger ones"
    if "clipped" in diagnostics:
        clipped, unseen = diagnostics["clipped"] > POOR_OVERLAP * diagnostics["n"], diagnostics[INFLATION]
        if (poor := clipped | (unseen > GRAVE)).any():
            notes.append(
                f"Poor overlap in task {some(diagnostics['task'][poor])}: some of their rows have few or none in the "
                "other arm to be compared with, so their estimates are partly extrapolation. Look for a covariate "
                "that nearly determines the treatment within a task."
            )
        if poor.mean() > 0.5:
            objection = "most tasks have poor overlap"
        if diagnostics["out of reach"].median() > max(TOLERATED_BIAS / np.sqrt(len(unseen)), TOLERATED_ALWAYS):
            refusal = (
                "in most tasks the arms overlap too little. Keep only the rows that could have been in either arm, or "
                "leave out the covariate that gives the arm away"
            )
    if "targeting z" in diagnostics and diagnostics["targeting z"].notna().mean() > 0.5:
        z = diagnostics["targeting z"].dropna()
        varies = chdtrc(len(z), (z**2).sum()) <= CHANCE
        notes.append(
            "The treatment is binary. The model 'plm' weights each row's effect by how evenly rows like it are split "
            "between the arms, so tasks with the same effects can differ by whom they treat"
            f"{', and here effects do vary with that split' if varies else ''}. "
            "For average effects, use the model 'ate'."
        )
        if varies:
            objection = "the tasks may differ only in whom they treat, which the model 'ate' would settle"
    return Caveats(notes, objection, refusal)


def _failed_learners(diagnostics: pd.DataFrame) -> list[str]:
    """Those that leave gravely more variance than a constant does, or notably more where the median task's does."""
    notes = []
    for name, r2 in diagnostics.filter(regex="^gain ").items():
        typical = r2.dropna().median() if r2.notna().any() else 0
        if (failed := 1 - r2 > (NOTABLE if 1 - typical > NOTABLE else GRAVE)).any():
            notes.append(
                f"The learner failed on the {name.removeprefix('gain ')} in task {some(diagnostics['task'][failed])}: "
                f"on held-out rows it does far worse than a constant (R² down to {r2.min():.2f}). Their estimates are "
                "noisy and may be biased. Use fewer covariates or a simpler learner, and look for extreme values."
            )
    return notes


def _ignored_shocks(pilots: Pilots) -> list[str]:
    """For each date or period column that was given no role."""
    notes, summaries = [], pilots.summaries
    if summaries is None:
        return []
    for name, wanders, p_value, factor in summaries.unused_periods:
        if wanders:
            notes.append(
                f"The rows wander like random walks over '{name}', which makes every error far too small. Give it "
                f"as the time (time='{name}', or --time). {TAKE_CHANGES}"
            )
        # A lagged outcome's bias differs from period to period, which would pass for a shock.
        if p_value < NOTE_BY_CHANCE and factor > NOTABLE and HALVES not in summaries.diagnostics:
            notes.append(
                f"Tasks share shocks within each '{name}', which the errors ignore: that of the tasks' average is "
                f"about {np.sqrt(factor):.1f} times as large as shown, and tasks may seem more alike than they "
                f"are. Give it as the time (time='{name}', or --time)."
            )
    return notes


def compared(others: Comparators, own: Estimates, answers: Tables, level: float) -> tuple[Tables, list[str]]:
    """Errors come from leaving out each task in turn, and from periods that they share."""
    rows, ratios, notes, m, leading = [], [], [], len(own.values), answers["headline"].to_dict("records")
    for k, (lead, weight) in enumerate(
        zip(leading, headline_weights(own, answers["headline"], answers["spread"]), strict=True)
    ):
        average = f"The average effect of {lead['term']}" if len(leading) > 1 else "The average"
        if others.balancing is not None:
            move = float(weight @ (moves := others.balancing[:, k]))
            if _beyond_chance(move, _pulls(moves, weight), lead["ci_high"] - lead["estimate"]):
                notes.append(
                    f"{average} may keep some of the learners' bias. Balancing the covariates "
                    f"{'raised' if move > 0 else 'lowered'} it by {abs(move):.2g}, or {abs(move) / lead['se']:.1f} "
                    "standard errors, so the confounding is hard to learn, and the interval does not allow for what is "
                    "left. Add any products, curves or thresholds that you expect as covariates."
                )
        if fit := others.least_squares:
            plain, pulls, shared = fit.estimate[k], fit.pulls[:, k], np.sqrt(fit.crossing[k])
            if error := np.hypot(_jackknife(pulls), shared):
                rows.append([lead["term"], *inference(plain, error, level, m - 1)])
            if _beyond_chance(
                plain - lead["estimate"], pulls - _pulls(own.values[:, k], weight), max(lead["se"], 2 * shared)
            ):
                notes.append(
                    f"{average} is {lead['estimate']:.3g}, where least squares within tasks gives {plain:.3g}. That "
                    "gap is more than chance. Either the covariates act in curves or differently from task to task, "
                    "which least squares misses, or the tasks and rows that it counts most have other effects."
                )
        if others.mantel_haenszel is not None and (error := others.mantel_haenszel[k, 1]) > 0:
            ratios.append([lead["term"], *inference(others.mantel_haenszel[k, 0], error, level)])
    found = {"least_squares": rows, "mantel_haenszel": ratios}
    return {name: pd.DataFrame(each, columns=["term", *INFERENCE]) for name, each in found.items() if each}, notes


def finer_than_the_learners(pilots: Pilots, diagnostics: pd.DataFrame, overall: pd.DataFrame) -> list[str]:
    """With millions of rows, an error is smaller than what confounding too faint for any learner can leave."""
    learnt = diagnostics.filter(regex="^gain (treatment|propensity|instrument)")
    if not pilots.summaries or learnt.isna().all(axis=None) or not (learnt.median() > UNSEEN).any():
        return []
    of_one_row = np.sqrt(np.median(scaled(pilots.summaries.n, diagonal(pilots.variance)), 0))
    return [
        f"The error of the average{f' of {term}' * (len(pilots.terms) > 1)}, {error:.2g}, is smaller than the bias "
        f"that confounding too faint to be learnt can leave, about {bias:.1g}. Do not read it more finely than that."
        for term, bias in zip(pilots.terms, UNSEEN * of_one_row, strict=True)
        if (error := overall["se"][overall["term"] == term].min()) < bias / 2
    ]


def _pulls(values: Array, weight: Array) -> Array:
    """How far each task moves a weighted mean."""
    return ratio(weight * (values - weight @ values), 1 - weight)


def _jackknife(pulls: Array) -> float:
    return float(np.sqrt((len(pulls) - 1) * pulls.var()))


def _beyond_chance(gap: float, pulls: Array, least: float) -> bool:
    return bool(abs(gap) > max(stdtrit(len(pulls) - 1, 1 - NOTE_BY_CHANCE / 2) * _jackknife(pulls), least))
