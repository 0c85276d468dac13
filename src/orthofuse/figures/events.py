"""The event study."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from orthofuse.figures.style import GREY, INK, NARROW, PALETTE, styled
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
    axis.plot(-1, 0, "o", color=GREY, mfc="white", label="Base period")
    axis.axhline(0, color=INK, lw=0.6, ls=":")
    axis.xaxis.set_major_locator(MaxNLocator(13, integer=True))
    axis.set(xlabel="Periods since adoption", ylabel=short(label, 34))
    figure.legend(loc="outside upper center", ncols=3)
    return figure
