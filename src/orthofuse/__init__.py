"""orthofuse: which places share an effect, how large it is, and how sure you can be.

Names are imported on first use, so that importing the package and asking for `--help` stay quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from orthofuse.errors import ConvergenceError, DataError, OrthofuseError, OrthofuseWarning, SettingsError

if TYPE_CHECKING:
    from orthofuse.api import check, combine, fit, fuse, solve_fused, summarise
    from orthofuse.fusion.settings import Fusion
    from orthofuse.models.adapter import Loss
    from orthofuse.models.ate import ATE
    from orthofuse.models.did import DiD
    from orthofuse.models.mediation import Mediation
    from orthofuse.result import Result, load

__version__ = "0.1.0"
_HOMES = {
    "check": "api",
    "combine": "api",
    "fit": "api",
    "fuse": "api",
    "solve_fused": "api",
    "summarise": "api",
    "Fusion": "fusion.settings",
    "ATE": "models.ate",
    "DiD": "models.did",
    "Loss": "models.adapter",
    "Mediation": "models.mediation",
    "Result": "result",
    "load": "result",
}
__all__ = ["ConvergenceError", "DataError", "OrthofuseError", "OrthofuseWarning", "SettingsError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'orthofuse' has no attribute '{name}'")
    return getattr(import_module(f"orthofuse.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
