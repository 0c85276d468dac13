"""The result of an analysis: its answers, and the ways to extend, show and save them."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from orthofuse import saved
from orthofuse.inference.answers import Answers
from orthofuse.inference.moderators import explained
from orthofuse.inference.sensitivity import USUAL, sensitivity
from orthofuse.report import summary
from orthofuse.report.story import Story
from orthofuse.report.wording import wording_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Answers):
    """Made by `fit`, `fuse` and `load`. docs/api.md describes each field."""

    def sensitivity(
        self, cf_y: float = USUAL, cf_d: float = USUAL, *, rho: float = 1.0, null: float = 0.0
    ) -> pd.DataFrame:
        """How strong a hidden confounder must be to explain the effects away, by Chernozhukov and others' bounds.

        Parameters
        ----------
        cf_y, cf_d
            The shares that it explains of what the covariates leave of the outcome, and of the treatment (for arms,
            of the Riesz representer), in every task.
        rho
            How far its two parts line up. 1 is the worst case.
        null
            The effect that counts as explained away.

        Returns
        -------
        pandas.DataFrame
            A row for each `scope` ("overall", "cluster" or "task"), `name` and `term`. At this strength the
            `estimate` lies within `bound_low` and `bound_high`, whose one-sided confidence limits are `ci_low` and
            `ci_high`. `robustness_value` is the cf_y = cf_d at which a bound reaches the null, and
            `robustness_value_ci` that at which its limit does. A confounder as strong as the observed covariate
            `benchmark` could move the estimate by `benchmark_bias`.

        Examples
        --------
        >>> from orthofuse.simulation import generate
        >>> design = generate("plm", delta=1, tasks=3, size=0.1)  # synthetic
        >>> table = orthofuse.fit(design.frame, "task", "y", "t", ["x1", "x2"]).sensitivity(0.05, 0.05)
        >>> table["scope"].unique().tolist()
        ['overall', 'cluster', 'task']
        """
        self.estimates_for("bounds on hidden confounding")
        return sensitivity(self, cf_y, cf_d, rho, null)

    def explain(self, traits: Any) -> "Result":
        """Regresses the effects on the tasks' traits, and shrinks each task towards tasks like it.

        Parameters
        ----------
        traits
            A pandas frame or series indexed by task, or any table with the task's column. A trait is a number or a
            category. A task that lacks one is left out of the regression, keeps its robust estimate, and is named
            in a note.

        Returns
        -------
        Result
            A new result with `moderators` and `explained`, whose robust estimates, memberships and ranks use the
            traits. The clusters, the verdict, `overall` and `spread` stay as they were.

        Examples
        --------
        >>> sites = orthofuse.fuse([0.1, 0.2, 0.3, 0.4, 0.5], [0.05] * 5, names=list("abcde"))
        >>> sizes = pandas.DataFrame({"size": [1, 2, 3, 4, 5]}, index=list("abcde"))
        >>> sites.explain(sizes).moderators["estimate"].round(2).abs().tolist()
        [0.0, 0.1]
        """
        return explained(self, traits)

    def summary(self) -> str:
        """The five questions in plain words, then the tables that the verdict recommends, then every note."""
        return _Text(summary.as_text(Story(self)))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return summary.as_html(Story(self))

    def plot(self) -> "Figure":
        """A Matplotlib forest plot of the own, pooled and robust estimates.

        Examples
        --------
        >>> orthofuse.fuse([0.1, 0.4, 0.3], [0.1, 0.1, 0.2]).plot().savefig("forest.pdf")
        """
        from orthofuse.report.figures.forest import forest
        from orthofuse.report.figures.style import with_ratios

        words = wording_of(self)
        figure = forest(self.tasks, words.label, self.level, words.sites)
        return with_ratios(figure, words.label) if words.ratio else figure

    def report(
        self, directory: str | PathLike[str], *, site: str | None = None, title: str | None = None, ids: bool = False
    ) -> Path:
        """Writes the HTML report, with its figures, its tables and this result beside it.

        Parameters
        ----------
        directory
            The folder, which is made if need be. An earlier report there is replaced.
        site
            Your word for a task, such as "school". By default it comes from the name of the task's column.
        title
            In place of one made from the columns' names.
        ids
            Whether these files may name influential rows by their labels, which may be people's ids.

        Returns
        -------
        Path
            The page, which is one file that needs no network.

        Examples
        --------
        >>> orthofuse.fuse([0.1, 0.4, 0.3], [0.1, 0.1, 0.2]).report("report", site="trial").name
        'report.html'
        """
        from orthofuse.report.page import write_in_place

        self.estimates_for("a report")
        given: Any = {key: text for key, text in (("site_words", site), ("given_title", title)) if text}
        shown = self.with_tables({"subject": replace(self.details.subject, **given)})
        if not ids and (rows := self.influential_rows) is not None:
            shown = shown.with_tables({"influential_rows": rows.drop(columns="label", errors="ignore")})
        return write_in_place(shown, Path(directory).expanduser())

    def save(self, directory: str | PathLike[str]) -> None:
        """Writes `result.json`, whole or not at all, for `orthofuse.load`. It keeps any labels of influential rows.

        Parameters
        ----------
        directory
            The folder, which is made if need be.

        Examples
        --------
        >>> orthofuse.fuse([0.1, 0.4, 0.3], [0.1, 0.1, 0.2]).save("saved")
        """
        saved.write(self, Path(directory))


class _Text(str):
    """Shows as its lines when it is the last thing in a notebook cell."""

    def __repr__(self) -> str:
        return str.__str__(self)


def load(directory: str | PathLike[str]) -> Result:
    """Opens a saved result, of this release or any earlier one.

    Parameters
    ----------
    directory
        A folder that `Result.save`, `Result.report` or a command wrote.

    Returns
    -------
    Result

    Examples
    --------
    >>> orthofuse.fuse([0.1, 0.4, 0.3], [0.1, 0.1, 0.2]).save("saved")
    >>> len(orthofuse.load("saved").tasks)
    3
    """
    return Result(**vars(saved.read(Path(directory))))
