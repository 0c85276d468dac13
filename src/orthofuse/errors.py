"""The errors and the warning that orthofuse raises."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class OrthofuseError(Exception):
    """A problem that the user can mend. The message names the cause and the remedy."""


class DataError(OrthofuseError, ValueError):
    """The data cannot be read or used as it is."""


class SettingsError(OrthofuseError, ValueError):
    """An argument or a parameter is unknown or impossible."""


class ConvergenceError(OrthofuseError):
    """A solver stopped short of the optimum, so there is no result."""


class TransientError(OrthofuseError):
    """A server or a worker failed, so trying again may help."""


class MissingPackageError(OrthofuseError):
    """The work needs a package that this install lacks."""


class Inestimable(DataError):
    """One task cannot be estimated. The message is the reason."""


class NothingUsable(DataError):
    """These rows hold no comparison. If they are a part of a table, `reason` and `account` say what became of them."""

    def __init__(self, message: str, reason: str = "none of its rows is complete", **account: Any) -> None:
        super().__init__(message)
        self.reason, self.account = reason, account


class QuotesIds(DataError):
    """Its second argument says the same by the rows' numbers, for a run whose messages are kept and sent on."""

    def __str__(self) -> str:
        return str(self.args[0])


class OrthofuseWarning(UserWarning):
    """Something that a reader of the result should know."""


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or an empty string."""
    by_lower = {str(item).lower(): str(item) for item in known}
    close = get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.6)
    return f" Did you mean '{by_lower[close[0]]}'?" if close else ""


def some(names: Iterable[object], most: int = 6) -> str:
    """The first few names, and a count of the others. Whole ids beside a gap are floats, and are shown as written."""
    items = [str(name).removesuffix(".0") if isinstance(name, float) else str(name) for name in names]
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
