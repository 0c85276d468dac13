"""The paper's synthetic designs, and the estimators that it compares with."""

from orthofuse.simulation.designs import generate
from orthofuse.simulation.rivals import armul, cluster_norm, flexible_clustering, metag

__all__ = ["armul", "cluster_norm", "flexible_clustering", "generate", "metag"]
