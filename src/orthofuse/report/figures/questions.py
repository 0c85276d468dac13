"""Figures of how effects are spread, how tasks rank, and how effects go with a trait."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from orthofuse.report.figures.style import GREY, INK, MOST_NAMED, NARROW, PALETTE, WIDTH, styled
from orthofuse.terminal import short


def panels(terms: Any, height: float, side_by_side: bool = True) -> tuple[Figure, dict[str, Any]]:
    columns = min(len(terms), 2) if side_by_side else 1
    rows = -(-len(terms) // columns)
    figure = Figure(figsize=(NARROW if side_by_side and columns == 1 else WIDTH, height * rows))
    axes = {term: figure.add_subplot(rows, columns, k + 1) for k, term in enumerate(terms)}
    for term, axis in axes.items() if len(terms) > 1 else ():
        axis.set_title(short(term, 40))
    return figure, axes


@styled()
def distribution(shape: pd.DataFrame, overall: pd.DataFrame, spread: pd.DataFrame, label: str, site: str) -> Figure:
    figure, axes = panels(spread["term"], 2.7)
    for term, axis in axes.items():
        bins, new = shape[shape["term"] == term], spread.set_index("term").loc[term]
        mean, top = overall["estimate"][overall["term"] == term].iloc[0], bins["density"].max()
        axis.fill_between(bins["effect"], bins["density"], color=PALETTE[0], alpha=0.45, lw=0, label="True effects")
        axis.vlines(mean, 0, 1.05 * top, INK, lw=1.2, label="Their average")
        axis.hlines(
            -0.06 * top, new["new_low"], new["new_high"], PALETTE[5], lw=3, label=f"Range for a new {short(site)}"
        )
        if axis.get_xlim()[0] < 0 < axis.get_xlim()[1]:
            axis.axvline(0, color=INK, lw=0.6, ls=":")
        axis.set(xlabel=short(label, 70 // min(len(axes), 2)), yticks=[])
        axis.xaxis.set_major_locator(MaxNLocator(8 // min(len(axes), 2) + 1))
        axis.spines["left"].set_visible(False)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


@styled()
def ranks(tasks: pd.DataFrame, sites: str) -> Figure:
    """A bar over each task's possible ranks, with tasks in the order of their robust estimates."""
    figure, axes = panels(tasks["term"].unique(), 3.2, side_by_side=False)
    for term, axis in axes.items():
        rows = tasks[tasks["term"] == term].sort_values("robust_estimate", kind="stable")
        m, low, high = len(rows), rows["rank_low"], rows["rank_high"]
        x, named = np.arange(1, m + 1), m <= MOST_NAMED
        colours = np.select([low > (m + 1) / 2, high < (m + 1) / 2], [PALETTE[5], PALETTE[0]], GREY)
        axis.vlines(x, low - 0.4, high + 0.4, colours, lw=np.clip(300 / m, 0.3, 12), rasterized=not named)
        axis.axhline((m + 1) / 2, color=INK, lw=0.6, ls=":")
        axis.set(ylabel="Rank (1 is the lowest)", xlim=(0.3, m + 0.7), ylim=(0.3, m + 0.7))
        axis.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        if named:
            names = [short(name, 16) for name in rows["task"]]
            turned = m * (max(map(len, names)) + 1) > 90
            axis.set_xticks(x, names, rotation=90 * turned, fontsize=np.clip(430 / m, 5, 9))
            axis.tick_params(axis="x", length=0)
        else:
            axis.set(xticks=[], xlabel=f"{m:,} {short(sites)}, by their estimates")
    return figure


@styled()
def trait(values: pd.Series, tasks: pd.DataFrame, fitted: pd.DataFrame, label: str) -> Figure:
    """Each task's own estimate against one trait, whose index holds the tasks' positions, and the `fitted` effects."""
    figure, axes = panels(fitted["term"].unique(), 2.9)
    levels = None if values.dtype.kind == "f" else pd.Index(sorted(values.unique()))
    x = values if levels is None else levels.get_indexer(values) + (np.arange(len(values)) * 0.618 % 1 - 0.5) / 2
    for term, axis in axes.items():
        rows = tasks[tasks["term"] == term].iloc[values.index]
        line = fitted["effect"][fitted["term"] == term].groupby(values.to_numpy()).first()
        precision = rows["own_se"].rank(ascending=False, pct=True)
        area = (0.15 + precision**2) * np.clip(3000 / len(rows), 6, 50)
        axis.scatter(
            x,
            fitted["adjusted"][fitted["term"] == term],
            area,
            GREY,
            alpha=0.7,
            linewidths=0,
            rasterized=len(rows) > 200,
        )
        if levels is None:
            axis.plot(line.index, line, color=PALETTE[0], lw=2)
            axis.xaxis.set_major_locator(MaxNLocator(8 // min(len(axes), 2) + 1))
        else:
            places, names = np.arange(len(levels)), [short(name, 16) for name in levels]
            axis.hlines(line, places - 0.35, places + 0.35, PALETTE[0], lw=2)
            axis.set_xticks(places, names, rotation=90 * (len(names) * max(map(len, names)) * len(axes) > 70))
        axis.set(xlabel=short(values.name, 40), ylabel=short(label, 34))
    return figure


@styled()
def on_the_mix(tasks: pd.DataFrame, unlike: pd.Series, label: str, sites: str) -> Figure:
    """Each task's own estimate as observed, joined to that on the common mix. Those in `unlike` lack part of it."""
    terms = tasks.groupby("term", sort=False)
    named = (m := len(tasks) // len(terms)) <= MOST_NAMED
    figure, axes = panels(list(terms.groups), 1.2 + 0.11 * m if named else 5)
    for term, rows in terms:
        axis, rows, y = axes[term], rows.sort_values("observed_estimate"), np.arange(m)
        axis.hlines(y, rows["observed_estimate"], rows["own_estimate"], GREY, lw=0.8 if named else 0.2)
        axis.scatter(
            rows["observed_estimate"], y, 14 if named else 3, "white", edgecolors=INK, zorder=2, label="As observed"
        )
        flagged, values = rows["task"].isin(unlike).to_numpy(), rows["own_estimate"].to_numpy()
        for k, (at, name) in enumerate([(~flagged, "On the common mix"), (flagged, "On it, partly extrapolated")]):
            if at.any():
                axis.scatter(values[at], y[at], 14 if named else 3, PALETTE[k], zorder=3, label=name)
        axis.set_yticks(*(y, list(map(short, rows["task"]))) if named else ([], []), fontsize=7)
        axis.set(xlabel=short(label, 35), ylabel="" if named else f"{m:,} {short(sites)}", ylim=(m, -1))
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
