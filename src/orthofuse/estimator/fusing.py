"""Sets the penalties and solves the fused objective: the second stage of the estimator."""

from dataclasses import dataclass

from orthofuse.arrays import Array, renumber
from orthofuse.estimator.evidence import Evidence
from orthofuse.fusion import penalties
from orthofuse.fusion.problem import Convergence
from orthofuse.fusion.settings import Fusion
from orthofuse.fusion.solve import solve_quadratic, solve_smooth
from orthofuse.inference.minimum import expand
from orthofuse.models.loss import Quadratic


@dataclass(frozen=True)
class Fused:
    theta: Array  # (m, d)
    convergence: Convergence

    @property
    def label(self) -> Array:
        """Tasks with identical estimates are a cluster. Clusters are numbered by rising estimate."""
        return renumber(self.theta)


def fuse_tasks(evidence: Evidence, fusion: Fusion, pilots: Array | None = None) -> Fused:
    if fusion.rule == "auto":
        between = penalties.from_partition(evidence.partitions[1].label)
    elif fusion.penalty is not None:
        between = penalties.fixed(fusion.penalty)
    else:
        pilots = evidence.pilots(fusion.pilots) if pilots is None else pilots
        between = penalties.adaptive(pilots, fusion.c_w, fusion.gamma, fusion.tau, fusion.epsilon)
    return solve(evidence, between, fusion)


def solve(evidence: Evidence, between: penalties.Penalties, fusion: Fusion) -> Fused:
    model, scores, scale = evidence.model, evidence.scores, evidence.scale(fusion)[1]
    if model is None or scores is None or isinstance(model, Quadratic):
        a = scale[:, None, None] * evidence.curvature
        return Fused(*solve_quadratic(a, evidence.minimum, between, fusion.solver))

    def expansion(theta: Array) -> tuple[float, Array, Array]:
        loss, gradient, hessian = expand(model, scores, theta)
        return float(scale @ loss), scale[:, None] * gradient, scale[:, None, None] * hessian

    return Fused(*solve_smooth(expansion, evidence.minimum, between, fusion.solver))
