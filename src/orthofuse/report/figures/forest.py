"""Each task's own, pooled and robust estimates."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import ndtri

from orthofuse.report.figures.style import GREY, INK, MOST_NAMED, WIDTH, cluster_colours, styled
from orthofuse.terminal import short


@styled()
def forest(tasks: pd.DataFrame, label: str = "Effect", level: float = 0.95, sites: str = "tasks") -> Figure:
    """A panel for each term, with tasks ordered by cluster and robust estimate."""
    terms = list(tasks["term"].unique())
    first = tasks[tasks["term"] == terms[0]].sort_values(["cluster", "robust_estimate", "own_estimate"])
    m, named = len(first), len(first) <= MOST_NAMED
    figure = Figure(figsize=(max(WIDTH, 2.2 * len(terms)), 1.5 + m * np.clip(8.5 / m, 0.115, 0.4) if named else 7))
    axes = figure.subplots(1, len(terms), sharey=True, squeeze=False)[0]
    colours, y = cluster_colours(tasks["cluster"].max() + 1)[first["cluster"]], np.arange(m)
    thin, shift = (1.0, 0.2) if named else (max(0.15, 60 / m), 0.0)
    for axis, term in zip(axes, terms, strict=True):
        rows = tasks[tasks["term"] == term].set_index("task").loc[first["task"]]
        rows = rows.replace([-np.inf, np.inf], np.nan)  # an unbounded interval is not drawn
        reach, many = ndtri((1 + level) / 2) * rows["own_se"], {"rasterized": not named}
        if named:
            axis.barh(y, rows["ci_high"] - rows["ci_low"], 1, rows["ci_low"], color=colours, alpha=0.3, linewidth=0)
            axis.hlines(y + shift, rows["own_estimate"] - reach, rows["own_estimate"] + reach, GREY, lw=0.8)
        axis.scatter(rows["own_estimate"], y + shift, 10 if named else 2, c=GREY, linewidths=0, **many)
        axis.hlines(y - shift, rows["robust_low"], rows["robust_high"], INK if named else "#555", lw=1.1 * thin, **many)
        axis.scatter(
            rows["robust_estimate"], y - shift, 10 if named else 2, INK, marker="s", linewidths=0, zorder=3, **many
        )
        runs = rows.assign(y=y).groupby("cluster").agg(x=("estimate", "first"), low=("y", "min"), high=("y", "max"))
        axis.vlines(
            runs["x"], runs["low"] - 0.5, runs["high"] + 0.5, colours[runs["low"]], lw=2, zorder=2 + 2 * (not named)
        )
        if axis.get_xlim()[0] < 0 < axis.get_xlim()[1]:
            axis.axvline(0, color=INK, lw=0.6, ls=":")
        axis.set(xlabel=short(label, 70), title=short(term, 40) if len(terms) > 1 else "", ylim=(m - 0.3, -0.7))
        axis.use_sticky_edges = False
        axis.autoscale(axis="x")
    if named:
        axes[0].set_yticks(y, [short(name) for name in first["task"]], fontsize=7 if m > 30 else 9)
        axes[0].tick_params(axis="y", length=0)
    else:
        axes[0].set_ylabel(f"{m:,} {short(sites)}, by cluster and estimate")
    keys = {
        "On its own": Line2D([], [], color=GREY, marker="o", ms=3.5, lw=0.8 * named),
        "Pooled (a colour for each cluster)": Line2D([], [], color=colours[0], lw=4),
        "Robust": Line2D([], [], color=INK, marker="s", ms=3.5),
    }
    figure.legend(keys.values(), keys.keys(), loc="outside upper center", ncols=3)
    return figure
