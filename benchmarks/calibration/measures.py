"""Scores the intervals that a result recommends against the truth, and holds a design's averages to the targets."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import orthofuse
from benchmarks.calibration.trial import Design
from orthofuse.arrays import Array, renumber, sum_by
from orthofuse.inference.verdict import adjusted_rand

FEWEST_RUNS = 20  # below which a figure over some of the runs says too little to be shown


@dataclass(frozen=True)
class Target:
    low: float = -np.inf
    high: float = np.inf


def measure(result: orthofuse.Result, truth: Array, cluster: Array | None) -> dict[str, float]:
    """One replicate. A figure is absent where the result recommends nothing of its kind."""
    tasks, clusters, d = result.tasks, result.clusters, result.tasks["term"].nunique()
    present, label = tasks["task"].to_numpy()[::d], tasks["cluster"].to_numpy()[::d]
    if not np.isfinite(tasks["robust_low"]).any():
        return {"refused": 1}
    truth = truth.reshape(len(truth), d)[present]
    effect, average = truth.ravel(), (sum_by(label, truth) / np.bincount(label)[:, None]).ravel()
    covered = (tasks["robust_low"] <= effect) & (effect <= tasks["robust_high"])
    noisiest = tasks.groupby("term")["own_se"].rank(method="first", pct=True) > 0.8
    separated, centres = result.verdict == "separated", clusters["estimate"].to_numpy().reshape(-1, d)
    right = adjusted_rand(renumber(present if cluster is None else cluster[present]), label) == 1
    found = {
        "refused": 0,
        "tasks": covered.mean(),
        "noisiest": covered[noisiest].mean(),
        "clusters": ((clusters["robust_low"] <= average) & (average <= clusters["robust_high"])).mean(),
        "separated": separated,
        "falsely": separated and not right,
        "error": (tasks["estimate"] - effect).mean(),
        "robust square": ((tasks["robust_estimate"] - effect) ** 2).mean(),
        "own square": ((tasks["own_estimate"] - effect) ** 2).mean(),
        "robust width": (tasks["robust_high"] - tasks["robust_low"]).mean(),
        "own width": 2 * 1.96 * tasks["own_se"].mean(),
    }
    if d == 1 and len(centres) > 1:
        found["membership"] = tasks["membership"].mean() - np.mean(np.abs(truth - centres.T).argmin(1) == label)
    if one_effect := len(truth) > 1 and not np.ptp(truth, axis=0).any():
        found["Q"] = result.heterogeneity["p_value"] < 0.05
    if separated or (one_effect and result.verdict == "homogeneous"):
        found["pooled"] = ((clusters["ci_low"] <= average) & (average <= clusters["ci_high"])).mean()
        found["pooled error"], found["pooled se"] = (clusters["estimate"] - average).mean(), clusters["se"].mean()
    return found


def summarise(runs: list[dict[str, float]]) -> dict[str, float]:
    frame = pd.DataFrame(runs, dtype=float)
    mean = frame.mean().where(frame.count() >= FEWEST_RUNS).dropna().to_dict()
    if "own square" in mean:
        mean["rmse"] = np.sqrt(mean["robust square"] / mean["own square"])
        mean["width"] = mean["robust width"] / mean["own width"]
    if "pooled" in mean:
        mean["bias"] = mean["pooled error"] / mean["pooled se"]
    return mean


def targets(design: Design) -> dict[str, Target]:
    return {
        "tasks": Target(0.92),
        "noisiest": Target(0.90),
        "clusters": Target(0.90),
        "pooled": Target(0.92),
        "bias": Target(-0.3, 0.3),
        "Q": Target(high=design.most_rejections),
        "separated": Target(),
        "falsely": Target(high=0.02),
        "membership": Target(-0.05, 0.05),
        "rmse": Target(high=design.most_rmse),
        "width": Target(high=design.most_width or np.inf),
        "refused": Target(high=0.05) if design.estimable else Target(0.95),
    }


def cell(value: float | None, target: Target) -> str:
    """A figure that misses its target is in bold."""
    if value is None:
        return ""
    return f"{round(value, 2) + 0:.2f}" if target.low <= value <= target.high else f"**{value:.3f}**"


def cells(design: Design, figures: dict[str, float]) -> list[str]:
    found = {name: cell(figures.get(name), target) for name, target in targets(design).items()}
    if design.most_bias:
        error, limit = figures["error"], design.most_bias
        found["bias"] += f" ({error:.3f} in the slope)" if abs(error) <= limit else f" (**{error:.3f}** in the slope)"
    return list(found.values())
