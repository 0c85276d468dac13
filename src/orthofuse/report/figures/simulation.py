"""The figures of the paper's simulation study."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy.special import betaincinv, ndtri

from orthofuse.report.figures.style import GREY, INK, PALETTE, styled

COMPARED = ["per_task", "armul_k-1", "armul_k", "armul_k+1", "cn", "fc", "metag", "adaptive", "oracle"]
ABLATED = ["adaptive", "fixed_0.001", "fixed_0.01"]


def study_figures(rows: pd.DataFrame, scores: pd.DataFrame) -> Iterator[tuple[str, Figure]]:
    """`rows` has a row for each task's estimate, and `scores` one for each replicate."""
    for protocol in rows["protocol"].unique():
        estimates, scored = rows[rows["protocol"] == protocol], scores[scores["protocol"] == protocol]
        models, deltas = list(estimates["model"].unique())[:3], sorted(estimates["delta"].unique())
        closest = estimates[estimates["delta"] == deltas[0]]
        yield f"{protocol}_boxes", _boxes(scored, models, deltas)
        yield f"{protocol}_histograms", _histograms(closest, models)
        yield f"{protocol}_qq", _qq(estimates[estimates["estimator"] == "adaptive"], models, deltas)
        cell = scored[(scored["model"] == models[0]) & (scored["delta"] == deltas[0])]
        yield f"{protocol}_ablation", _ablation(closest[closest["model"] == models[0]], cell)


def _title(model: str, delta: float) -> str:
    return f"{model.upper()}, δ = {delta:.2f}"


def _box_pair(left: Axes, right: Axes, cell: pd.DataFrame, names: list[str]) -> None:
    for axis, metric in ((left, "rmse"), (right, "ari")):
        values = [cell.loc[cell["estimator"] == name, metric] for name in names]
        style = {"flierprops": {"ms": 2}, "medianprops": {"color": PALETTE[5]}}
        axis.boxplot(values, orientation="horizontal", widths=0.6, **style)  # type: ignore[arg-type]
        axis.set(xlabel=metric.upper(), ylim=(len(names) + 0.6, 0.4))
        axis.set_yticks(range(1, len(names) + 1), names if axis is left else [""] * len(names))
    left.set_xscale("log")
    left.xaxis.set_major_locator(LogLocator(subs=(1,)))
    left.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    left.xaxis.set_minor_formatter(NullFormatter())
    right.set_xlim(-0.1, 1.05)


def _histogram(axis: Axes, rows: pd.DataFrame) -> None:
    reach = 1.5 * rows["truth"].abs().max() + 0.05
    axis.hist(rows["estimate"], np.linspace(-reach, reach, 140).tolist(), color=PALETTE[0], histtype="stepfilled")
    for centre in rows.groupby("cluster")["truth"].mean():
        axis.axvline(centre, color=PALETTE[5], ls=":", lw=1)
    axis.set_yticks([])


@styled()
def _boxes(scores: pd.DataFrame, models: list[str], deltas: list[float]) -> Figure:
    figure = Figure(figsize=(4.2 * len(deltas), 2.6 * len(models)))
    for row, model in zip(figure.subplots(len(models), 2 * len(deltas), squeeze=False), models, strict=True):
        for k, delta in enumerate(deltas):
            _box_pair(
                row[2 * k], row[2 * k + 1], scores[(scores["model"] == model) & (scores["delta"] == delta)], COMPARED
            )
            row[2 * k].set_title(_title(model, delta))
    return figure


@styled()
def _histograms(rows: pd.DataFrame, models: list[str]) -> Figure:
    figure = Figure(figsize=(3 * len(models), 8))
    axes = figure.subplots(len(COMPARED), len(models), sharex=True, squeeze=False)
    for (i, j), axis in np.ndenumerate(axes):
        _histogram(axis, rows[(rows["estimator"] == COMPARED[i]) & (rows["model"] == models[j])])
        axis.set(ylabel="" if j else COMPARED[i], title="" if i else _title(models[j], rows["delta"].iloc[0]))
    return figure


@styled()
def _qq(rows: pd.DataFrame, models: list[str], deltas: list[float]) -> Figure:
    """Fused tasks share their error, so each cluster of each replicate is one point."""
    figure = Figure(figsize=(2.8 * len(deltas), 2.6 * len(models)))
    rows = rows.drop_duplicates(["model", "delta", "replicate", "label"])
    for (i, j), axis in np.ndenumerate(figure.subplots(len(models), len(deltas), squeeze=False)):
        cell = rows[(rows["model"] == models[i]) & (rows["delta"] == deltas[j])]
        z = np.sort((cell["estimate"] - cell["truth"]) / (cell["high"] - cell["low"]) * 2 * ndtri(0.975))
        rank = np.arange(1, len(z) + 1)
        expected = ndtri((rank - 0.5) / len(z))
        band = [ndtri(betaincinv(rank, rank[::-1], level)) for level in (0.005, 0.995)]
        axis.fill_between(expected, *band, color=GREY, alpha=0.35, lw=0)
        axis.plot(expected, expected, color=INK, lw=0.6)
        axis.plot(expected, z, ".", ms=3, color=PALETTE[0])
        axis.set(title=_title(models[i], deltas[j]), xlabel="Normal quantile", ylabel="Standardised error")
    return figure


@styled()
def _ablation(rows: pd.DataFrame, scores: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9, 4.6))
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    left, right = top.subplots(1, 2)
    _box_pair(left, right, scores, ABLATED)
    top.suptitle(_title(rows["model"].iloc[0], rows["delta"].iloc[0]))
    for axis, name in zip(bottom.subplots(1, len(ABLATED)), ABLATED, strict=True):
        _histogram(axis, rows[rows["estimator"] == name])
        axis.set(title=name, xlabel="Estimate")
    return figure
