"""Effects over time: the event study, treated tasks' paths, and the headline at each look."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from orthofuse.report.figures.questions import panels
from orthofuse.report.figures.style import GREY, INK, NARROW, PALETTE, WIDTH, styled
from orthofuse.terminal import short


@styled()
def event_study(events: pd.DataFrame, label: str) -> Figure:
    figure = Figure(figsize=(NARROW, 3))
    axis, after = figure.subplots(), events["periods_since"] >= 0
    for rows, colour, name in (
        (events[~after], GREY, "Before adoption"),
        (events[after], PALETTE[0], "From adoption on"),
    ):
        axis.vlines(rows["periods_since"], rows["ci_low"], rows["ci_high"], colour)
        axis.plot(rows["periods_since"], rows["estimate"], "o", color=colour, label=name)
    if not (events["periods_since"] == -1).any():
        axis.plot(-1, 0, "o", color=GREY, mfc="white", label="Base period")
    axis.axhline(0, color=INK, lw=0.6, ls=":")
    axis.xaxis.set_major_locator(MaxNLocator(13, integer=True))
    axis.set(xlabel="Periods since adoption", ylabel=short(label, 34))
    figure.legend(loc="outside upper center", ncols=3)
    return figure


@styled()
def over_looks(looks: pd.DataFrame, label: str) -> Figure:
    figure, axes = panels(looks["term"].unique(), 2.9)
    for term, axis in axes.items():
        rows = looks[looks["term"] == term]
        for kind, alpha, name in (("sequence", 0.2, "Over all looks"), ("ci", 0.4, "For one look")):
            limits = rows[f"{kind}_low"], rows[f"{kind}_high"]
            axis.fill_between(rows["look"], *limits, color=PALETTE[0], alpha=alpha, lw=0, label=name)
        axis.plot(rows["look"], rows["estimate"], "o-", color=INK, lw=1, ms=3, label="Estimate")
        if axis.get_ylim()[0] < 0 < axis.get_ylim()[1]:
            axis.axhline(0, color=INK, lw=0.6, ls=":")
        axis.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        axis.set(
            xlabel=f"Look, from {rows['time'].iloc[0][:10]} to {rows['time'].iloc[-1][:10]}", ylabel=short(label, 34)
        )
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


@styled()
def paths(table: pd.DataFrame, outcome: str, name: Callable[[object], str]) -> Figure:
    """A panel for each task of the table."""
    tasks = table.groupby("task", sort=False)
    columns = 1 if len(tasks) == 1 else 2 if len(tasks) <= 4 else 4
    rows = -(-len(tasks) // columns)
    figure = Figure(figsize=(NARROW if columns == 1 else WIDTH, 0.5 + rows * (1.4 if columns == 4 else 2.6)))
    for k, (task, own) in enumerate(tasks):
        axis, since = figure.add_subplot(rows, columns, k + 1), own["periods_since"]
        axis.plot(since, own["observed"], color=PALETTE[0], lw=1.4, label="Observed")
        axis.plot(since, own["counterfactual"], color=INK, lw=1, ls="--", label="Without the treatment")
        axis.axvspan(-0.5, since.max() + 0.5, color=GREY, alpha=0.15, lw=0, label="From adoption on")
        marks = own.iloc[np.unique(np.linspace(0, len(own) - 1, 2 + 3 * (columns == 1)).astype(int))]
        axis.set_xticks(marks["periods_since"], [short(period, 12) for period in marks["period"]])
        axis.yaxis.set_major_locator(MaxNLocator(3 + 3 * (columns == 1)))
        axis.set_title(name(task), fontsize=9)
    figure.supylabel(short(outcome, 34), fontsize=9)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
