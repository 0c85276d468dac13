"""Other estimates of the average, and a note wherever one of them is far from the headline."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from orthofuse.answers.averages import NOTE_BY_CHANCE
from orthofuse.answers.tables import INFERENCE, Tables, headline_weights, inference
from orthofuse.arrays import Array, ratio
from orthofuse.inference.estimates import Estimates
from orthofuse.nuisance.scores import CROSSING, LEAST_SQUARES, MANTEL_HAENSZEL, PROBE, PULL

# Of the bias that balancing removes, up to this share was seen to remain where the confounder has steps.
LIKELY_LEFT = 0.2


def second_opinions(noted: dict[str, Array], own: Estimates, answers: Tables, level: float) -> tuple[Tables, list[str]]:
    """From the tasks' diagnostics. Errors come from leaving out each task in turn, and from periods that they share."""
    rows, ratios, notes, m, leading = [], [], [], len(own.values), answers["headline"].to_dict("records")
    for k, (lead, weight) in enumerate(zip(leading, headline_weights(own, answers), strict=True)):
        average = f"The average effect of {lead['term']}" if len(leading) > 1 else "The average"
        if (moves := noted.get(f"{PROBE}{k}")) is not None:
            move = float(weight @ moves)
            if _beyond_chance(move, _pulls(moves, weight), lead["se"] / LIKELY_LEFT):
                notes.append(
                    f"{average} may keep some of the learners' bias. Balancing the covariates "
                    f"{'raised' if move > 0 else 'lowered'} it by {abs(move):.2g}, or {abs(move) / lead['se']:.1f} "
                    f"standard errors, and it may still be up to {LIKELY_LEFT * abs(move):.2g} too "
                    f"{'low' if move > 0 else 'high'}. Add any products or curves that you expect as covariates."
                )
        if (pulls := noted.get(f"{PULL}{k}")) is not None:
            shared = np.sqrt(noted[f"{CROSSING}{k}"][0])
            plain, error = noted[f"{LEAST_SQUARES}{k}"][0], np.hypot(_jackknife(pulls), shared)
            if error:
                rows.append([lead["term"], *inference(plain, error, level, m - 1)])
            if _beyond_chance(
                plain - lead["estimate"], pulls - _pulls(own.values[:, k], weight), max(lead["se"], 2 * shared)
            ):
                notes.append(
                    f"{average} is {lead['estimate']:.3g}, where least squares within tasks gives {plain:.3g}. That "
                    "gap is more than chance. Either the covariates act in curves or differently from task to task, "
                    "which least squares misses, or the tasks and rows that it counts most have other effects."
                )
        if (error := noted.get(f"{MANTEL_HAENSZEL}se {k}", [0])[0]) > 0:
            ratios.append([lead["term"], *inference(noted[f"{MANTEL_HAENSZEL}{k}"][0], error, level)])
    found = {"least_squares": rows, "mantel_haenszel": ratios}
    return {name: pd.DataFrame(each, columns=["term", *INFERENCE]) for name, each in found.items() if each}, notes


def _pulls(values: Array, weight: Array) -> Array:
    """How far each task moves a weighted mean."""
    return ratio(weight * (values - weight @ values), 1 - weight)


def _jackknife(pulls: Array) -> float:
    return float(np.sqrt((len(pulls) - 1) * pulls.var()))


def _beyond_chance(gap: float, pulls: Array, least: float) -> bool:
    return bool(abs(gap) > max(stdtrit(len(pulls) - 1, 1 - NOTE_BY_CHANCE / 2) * _jackknife(pulls), least))
