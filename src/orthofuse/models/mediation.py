"""Natural direct and indirect effects of a binary treatment.

The score is Tchetgen Tchetgen and Shpitser's multiply robust one, in the form of Farbmacher, Huber, Lafférs, Langen and
Spindler: Bayes' rule turns the mediators' density into a second propensity, so they may be binary or continuous.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from orthofuse.arrays import Array
from orthofuse.errors import Inestimable, SettingsError
from orthofuse.models.ate import arm_means
from orthofuse.models.diagnostics import note_overlap, note_plugin, note_reach
from orthofuse.models.model import CLIP, Drawn, Model, Words, check_clip, outcome_names
from orthofuse.nuisance.crossfit import CrossFit
from orthofuse.nuisance.scores import Rows
from orthofuse.nuisance.task import TaskData
from orthofuse.table.roles import Roles


def mediation_score(
    outcome: Array, treated: Array, means: Array, chance: Array, later: Array, inner: Array, outer: Array
) -> Rows:
    """For E Y(1, M(0)) - E Y(0, M(0)), then E Y(1, M(1)) - E Y(1, M(0)).

    `means` (n, 2) is E[Y | X] in each arm. `chance` is P(D = 1 | X), and `later` P(D = 1 | M, X). `inner` is
    E[Y | D = 1, M, X], and `outer` is E[inner | D = 0, X].
    """
    as_control, across = (1 - treated) / (1 - chance), treated * (1 - later) / (later * (1 - chance))
    neither = means[:, 0] + as_control * (outcome - means[:, 0])
    both = means[:, 1] + treated / chance * (outcome - means[:, 1])
    crossed = outer + as_control * (inner - outer) + across * (outcome - inner)
    return {
        "curvature": np.tile(np.eye(2), (len(outcome), 1, 1)),
        "moment": np.column_stack([crossed - neither, both - crossed]),
        # The indirect effect has the mediators' noise as well as the outcome's, so each arm stands for one term.
        "riesz": np.column_stack([as_control, treated / chance]),
    }


@dataclass(frozen=True)
class Mediation(Model):
    """Splits a binary treatment's effect into the terms "direct" and "indirect", as the `model` of `fit`.

    Parameters
    ----------
    mediator
        A column of numbers or of categories, or a list of them.
    clip
        Propensities are kept this far from 0 and 1.
    control
        The treatment's value for the untreated.

    Examples
    --------
    >>> model = orthofuse.Mediation(mediator="hours")
    """

    mediator: Any = None
    clip: float = CLIP
    control: Any = None
    uses_arms, most_arms, own_terms = True, 2, ("direct", "indirect")
    words = Words(
        estimand="Both are averages over all of a task's rows, and they add up to its whole effect.",
        meaning=(
            "The direct effect is the change in {outcome} from {treatment} if the mediator stayed as it would be "
            "without it. The indirect effect is the further change, under treatment, as the mediator responds."
        ),
        sentence="the {term} effect on {outcome} is {estimate}",
        assumption=(
            "They are causal only if the covariates hold everything that drives any two of treatment, mediator and "
            "outcome, and nothing that the treatment changes drives both mediator and outcome. A randomised treatment "
            "does not ensure that."
        ),
    )

    def __post_init__(self) -> None:
        check_clip(self.clip)

    def check_roles(self, roles: Roles) -> None:
        if not (mediators := roles.extra.get("mediator")):
            raise SettingsError(
                "The model 'mediation' needs a mediator, as in Mediation(mediator='hours') or --mediator."
            )
        listed = [] if isinstance(roles.covariates, str) else roles.all_covariates([])
        if taken := [name for name in mediators if name in (roles.task, roles.outcome, *roles.treatment, *listed)]:
            raise SettingsError(f"'{taken[0]}' is a mediator, so it cannot be a covariate or have another role too.")
        super().check_roles(roles)

    def rows(self, task: TaskData, crossfit: CrossFit) -> Rows:
        assert task.arm is not None
        treated, mediators = task.arm == 1, task.extra["mediator"]
        if not np.ptp(mediators, axis=0).any():
            raise Inestimable("the mediator is constant")
        beside = crossfit.beside(mediators)
        raw = np.column_stack([crossfit.propensities()[:, 1], beside.propensities()[:, 1]])
        chance, later = np.clip(raw, self.clip, 1 - self.clip).T
        across = (1 - later) / (later * (1 - chance))
        seen, expected = np.where(treated, across**2, (1 - chance) ** -2), later * across**2 + 1 / (1 - chance)
        note_overlap(crossfit, raw, np.column_stack([chance, later]), seen, expected)
        note_reach(crossfit, np.column_stack([raw, 1 - raw[:, 0]]), task.arm >= 0)
        means = arm_means(task, crossfit)
        outcome = task.outcome - crossfit.fixed_effects(task.outcome - np.where(treated, means[:, 1], means[:, 0]))
        inner, outer = crossfit.regress_twice(beside, outcome_names(task)[1], outcome, treated, ~treated)
        rows = mediation_score(outcome, 1.0 * treated, means, chance, later, inner, outer)
        note_plugin(
            crossfit, task.weight, rows["curvature"], np.column_stack([outer - means[:, 0], means[:, 1] - outer])
        )
        return rows

    def plant(self, frame: pd.DataFrame, roles: Roles, drawn: Drawn) -> None:
        """The treatment raises the first mediator by half its deviation, and the outcome follows that in a line."""
        name, treated = roles.extra["mediator"][0], drawn.treatment[:, 0]
        step = frame[name].std() / 2
        frame[name] += step * treated
        through = drawn.effects[:, 1] * (frame[name] - frame[name].mean()) / step
        frame[roles.outcome] = drawn.mean + drawn.noise + drawn.effects[:, 0] * treated + through
