"""What the tasks' diagnostics say against the result: notes for the reader, and reasons to trust less."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from orthofuse.answers.averages import NOTE_BY_CHANCE
from orthofuse.arrays import CHANCE, Array
from orthofuse.errors import some
from orthofuse.estimator.evidence import Evidence
from orthofuse.inference.series import shared_shocks, wanders
from orthofuse.models.loss import INFLATION
from orthofuse.nuisance.scores import EVENTS, HALVES, SUSPECT

WEAK_F = 10  # Staiger and Stock's rule
NOTABLE = 1.2  # a variance too small by this factor leaves a 95% interval covering 92.6%
POOR_OVERLAP = 0.05  # share of a task's propensities clipped
THIN = 2.0  # the variance that the propensities imply, over that of the rows seen
# Rows that are out of an arm's reach are extrapolated, with a bias that pooling does not shrink. So the share of them
# that is tolerated falls with the root of the number of tasks.
TOLERATED_ALONE, TOLERATED_ALWAYS = 0.25, 0.01
FAILED_ALONE, FAILED_TYPICALLY = -1.0, -0.25  # held-out R² against a constant in one task, and in the median task
FEWEST_EVENTS = 10  # in a cluster: Cochran's five for each arm
WANDERING = (
    "The series wander like random walks, so differences between tasks cannot be told from noise, and are not tested. "
    "Estimate from their changes instead, as in diff(y) on diff(t)."
)


@dataclass(frozen=True)
class Doubts:
    notes: list[str]
    objection: str | None  # to calling the clusters separated
    refusal: str | None  # why no interval can be recommended


def doubts_about(evidence: Evidence, diagnostics: pd.DataFrame, label: Array) -> Doubts:
    notes, objection, refusal, optimism = _failed_learners(diagnostics), None, None, evidence.optimism
    if shocks := _ignored_shocks(evidence):
        notes, objection = notes + shocks, "the errors ignore shocks that the tasks share"
    if evidence.wanders:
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
        if (poor := clipped | (unseen > THIN)).any():
            notes.append(
                f"Poor overlap in task {some(diagnostics['task'][poor])}: some of their rows have few or none in the "
                "other arm to be compared with, so their estimates are partly extrapolation. Look for a covariate "
                "that nearly determines the treatment within a task."
            )
        if poor.mean() > 0.5:
            objection = "most tasks have poor overlap"
        if diagnostics["out of reach"].median() > max(TOLERATED_ALONE / np.sqrt(len(unseen)), TOLERATED_ALWAYS):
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
    return Doubts(notes, objection, refusal)


def _failed_learners(diagnostics: pd.DataFrame) -> list[str]:
    notes = []
    for name, r2 in diagnostics.filter(regex="^gain ").items():
        typical = r2.dropna().median() if r2.notna().any() else 0
        if (failed := r2 < (FAILED_TYPICALLY if typical < FAILED_TYPICALLY else FAILED_ALONE)).any():
            notes.append(
                f"The learner failed on the {name.removeprefix('gain ')} in task {some(diagnostics['task'][failed])}: "
                f"on held-out rows it does far worse than a constant (R² down to {r2.min():.2f}). Their estimates are "
                "noisy and may be biased. Use fewer covariates or a simpler learner, and look for extreme values."
            )
    return notes


def _ignored_shocks(evidence: Evidence) -> list[str]:
    """For each date or period column that was given no role."""
    notes = []
    for link in evidence.scores.links if evidence.scores and len(evidence.names) > 1 else ():
        if link.startswith(SUSPECT) and evidence.model and evidence.scores:
            name = link.removeprefix(SUSPECT)
            if wanders(evidence.model, evidence.scores, len(evidence.terms), link):
                notes.append(
                    f"The rows wander like random walks over '{name}', which makes every error far too small. Give it "
                    f"as the time (time='{name}', or --time), and estimate from changes, as in diff(y) on diff(t)."
                )
            p_value, ratio = shared_shocks(evidence.model, evidence.scores, len(evidence.terms), link)
            # A lagged outcome's bias differs from period to period, which would pass for a shock.
            if p_value < NOTE_BY_CHANCE and ratio > NOTABLE and HALVES not in evidence.scores.diagnostics:
                notes.append(
                    f"Tasks share shocks within each '{name}', which the errors ignore: that of the tasks' average is "
                    f"about {np.sqrt(ratio):.1f} times as large as shown, and tasks may seem more alike than they "
                    f"are. Give it as the time (time='{name}', or --time)."
                )
    return notes
