"""Scores the headline, the tasks' estimates and Q beside the textbook's."""

import numpy as np
import pandas as pd

import orthofuse
from benchmarks.calibration.measures import FEWEST_RUNS, Target, cell
from benchmarks.calibration.rivals import textbook
from benchmarks.calibration.trial import Design, Trial

HEADER = (
    "Design | Headline covers | Rival covers | Error | Width | Power | Rival's power | Tasks' error | Q's power "
    "| Rival's Q | Its false Q"
)
DETECTABLE = 2.8 / 1.96  # margins, at which a test has a power of 0.8


def compared(result: orthofuse.Result, trial: Trial, design: Design) -> pd.DataFrame | None:
    """A row for each term. The truth is the plain average of the tasks' effects."""
    tasks, lead, d = result.tasks, result.headline, len(result.headline)
    if not np.isfinite(tasks["robust_low"]).any():
        return None
    present, rivals = tasks["task"].to_numpy()[::d], textbook(trial.textbook or trial, design)
    truth = trial.truth.reshape(len(trial.truth), d)[present]
    alike, if_alike = np.min([rival.alike for rival in rivals], 0) + np.log(d)  # Bonferroni's, over the terms
    return pd.DataFrame(
        {
            "error": lead["estimate"] - truth.mean(0),
            "margin": lead["ci_high"] - lead["estimate"],
            "tasks": ((tasks["robust_estimate"].to_numpy().reshape(-1, d) - truth) ** 2).mean(0),
            "Q": result.heterogeneity["p_value"] < 0.05 if np.ptp(truth, axis=0).any() else np.nan,
            "its error": [rival.estimate for rival in rivals] - truth.mean(0),
            "its margin": [rival.margin for rival in rivals],
            "its tasks": ((np.column_stack([rival.blups[present] for rival in rivals]) - truth) ** 2).mean(0),
            "its log p": alike,
            "its null log p": if_alike,
        },
        dtype=float,
    )


def cells(design: Design, runs: list[pd.DataFrame]) -> list[str]:
    """Power is against a null that lies so far below the truth that the rival has about 0.8."""
    if len(runs) < FEWEST_RUNS:
        return [""] * HEADER.count("|")
    runs = pd.concat(runs)
    gap, mean, found = DETECTABLE * runs["its margin"].groupby(level=0).transform("mean"), runs.mean(), {}
    for side in ("", "its "):
        error, margin = runs[side + "error"], runs[side + "margin"]
        found[side] = (error.abs() <= margin).mean(), (error + gap > margin).mean(), np.sqrt((error**2).mean())
    (covers, power, error), (its_covers, its_power, its_error) = found.values()
    its_q, false_q = valid_power(runs["its log p"], runs["its null log p"], design.most_rejections)
    return [
        cell(covers, Target(0.92)),
        cell(its_covers, Target()),
        cell(error / its_error, Target(high=1.15)),
        *(cell(value, Target()) for value in (mean["margin"] / mean["its margin"], power, its_power)),
        cell(np.sqrt(mean["tasks"] / mean["its tasks"]), Target(high=design.most_blups)),
        *(["", ""] if np.isnan(mean["Q"]) else [cell(mean["Q"], Target(its_q - 0.05 - 1e-9)), cell(its_q, Target())]),
        cell(false_q, Target()),
    ]


def valid_power(log_p: pd.Series, under_null: pd.Series, most: float) -> tuple[float, float]:
    """A test's power, and how often it falsely rejects at 5%.

    If that is more than the `most` that we are allowed, its power is at the cut-off that truly gives 5%.
    """
    false = (under_null < np.log(0.05)).mean()
    return (log_p < (under_null.quantile(0.05) if false > most else np.log(0.05))).mean(), false
