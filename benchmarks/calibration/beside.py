"""Scores the headline, the tasks' estimates and Q beside the textbook's."""

import numpy as np
import pandas as pd

import orthofuse
from benchmarks.calibration.measures import FEWEST_RUNS, Target, cell
from benchmarks.calibration.rivals import textbook
from benchmarks.calibration.trial import Design, Trial

HEADER = (
    "Design | Headline covers | Rival covers | Error | Width | Power | Rival's power | Tasks' error | Q's power "
    "| Rival's Q"
)
DETECTABLE = 2.8 / 1.96  # margins, at which a test has a power of 0.8


def compared(result: orthofuse.Result, trial: Trial, design: Design) -> pd.DataFrame | None:
    """A row for each term. The truth is the plain average of the tasks' effects."""
    tasks, lead, d = result.tasks, result.headline, len(result.headline)
    if not np.isfinite(tasks["robust_low"]).any():
        return None
    present, rivals = tasks["task"].to_numpy()[::d], textbook(trial.textbook or trial, design)
    truth = trial.truth.reshape(len(trial.truth), d)[present]
    return pd.DataFrame(
        {
            "error": lead["estimate"] - truth.mean(0),
            "margin": lead["ci_high"] - lead["estimate"],
            "tasks": ((tasks["robust_estimate"].to_numpy().reshape(-1, d) - truth) ** 2).mean(0),
            "Q": result.heterogeneity["p_value"] < 0.05 if np.ptp(truth, axis=0).any() else np.nan,
            "its error": [rival.estimate for rival in rivals] - truth.mean(0),
            "its margin": [rival.margin for rival in rivals],
            "its tasks": ((np.column_stack([rival.blups[present] for rival in rivals]) - truth) ** 2).mean(0),
            "its Q": any(rival.differ for rival in rivals),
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
    return [
        cell(covers, Target(0.92)),
        cell(its_covers, Target()),
        cell(error / its_error, Target(high=1.15)),
        *(cell(value, Target()) for value in (mean["margin"] / mean["its margin"], power, its_power)),
        cell(np.sqrt(mean["tasks"] / mean["its tasks"]), Target(high=design.most_blups)),
        "" if np.isnan(mean["Q"]) else cell(mean["Q"], Target(mean["its Q"] - 0.05 - 1e-9)),
        cell(mean["its Q"], Target()),
    ]
