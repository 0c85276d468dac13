"""The result of an analysis: its tables, its summary, and its saved form."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from orthofuse import saved
from orthofuse.answers.moderators import moderators, towards_their_like
from orthofuse.answers.sensitivity import sensitivity
from orthofuse.answers.tables import Tables, robust_columns, task_columns, unbounded
from orthofuse.answers.traits import read_traits
from orthofuse.arrays import one_thread
from orthofuse.errors import DataError, SettingsError, some
from orthofuse.inference.estimates import Estimates
from orthofuse.report import summary
from orthofuse.report.story import Story
from orthofuse.report.wording import Wording

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LACKING = "task(s) lack a trait, and are left out of the regression on traits"
MOST_IN_A_MATRIX = 5000


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """Made by `fit`, `fuse` and `load`. docs/api.md describes each field."""

    tasks: pd.DataFrame
    clusters: pd.DataFrame
    verdict: str
    explanation: str
    heterogeneity: dict[str, float]
    candidates: pd.DataFrame
    diagnostics: pd.DataFrame
    left_out: pd.DataFrame
    dropped: dict[str, int]
    notes: list[str]
    stability: dict[str, float] | None
    convergence: dict[str, Any]
    settings: dict[str, Any]
    _sharing: sparse.csr_array
    _own: Estimates | None = None  # these three are absent from format 1
    _answers: Tables = field(default_factory=dict)
    _wording: dict[str, Any] = field(default_factory=dict)

    def _estimates(self, wanted: str) -> Estimates:
        if self._own is None:
            raise DataError(
                f"This result is too old to give {wanted}: format 1 did not keep the estimates' joint errors. Run the "
                "analysis again."
            )
        return self._own

    @property
    def overall(self) -> pd.DataFrame:
        """The effect overall: `term, weighting, estimate, se, ci_low, ci_high, p_value`.

        The weighting "tasks" is the effect in the average one of these tasks, and "rows" that for the average row, by
        any survey weights. "random effects" is the mean of a wider population of tasks like these, by REML.
        """
        self._estimates("the overall effect")
        return self._answers["overall"]

    @property
    def headline(self) -> pd.DataFrame:
        """The average that the summary, the report and MLflow lead with: the columns of `overall`, a row for each term.

        Its weighting is "tasks", unless noisy tasks would drown that. It is then "precision", which aims at the same
        average of these tasks with the weights of random effects. Where effects follow their errors it stays "tasks".
        """
        plain = self.overall[self.overall["weighting"] == "tasks"].reset_index(drop=True)
        return self._answers.get("headline", plain)  # the first results of format 2 led with the plain one

    @property
    def least_squares(self) -> pd.DataFrame | None:
        """The textbook's answer, for comparison: `term, estimate, se, ci_low, ci_high, p_value`.

        It has one effect, linear covariates and a level for each task, and its errors leave out each task in turn.
        It is given for `plm` and for differences in `ate`, from three tasks or more.
        """
        return self._answers.get("least_squares")

    @property
    def mantel_haenszel(self) -> pd.DataFrame | None:
        """Likewise for the log ratio of a yes or no outcome, where there are no covariates, weights or groups."""
        return self._answers.get("mantel_haenszel")

    @property
    def looks(self) -> pd.DataFrame | None:
        """Where a pipeline has seen its table grow, the headline at each look, with limits that hold over all of them.

        The columns are `look, time, sha256, size, term, estimate, se, df, ci_low, ci_high, sequence_low,
        sequence_high`. The hash is the data's, and the size is the rows used, or for summaries their total precision.
        """
        return self._answers.get("looks")

    @property
    def spread(self) -> pd.DataFrame:
        """The deviation of true effects, and where a new task's would fall.

        The columns are `term, sd, sd_low, sd_high, new_low, new_high`.
        """
        self._estimates("the spread")
        return self._answers["spread"]

    @property
    def moderators(self) -> pd.DataFrame | None:
        """After `explain`, the slope on each trait: `term, trait, estimate, se, ci_low, ci_high, p_value`."""
        return self._answers.get("moderators")

    @property
    def explained(self) -> pd.DataFrame | None:
        """After `explain`, the share of the variance that traits explain: `term, share, sd_before, sd_left, tasks`."""
        return self._answers.get("explained")

    @property
    def influence(self) -> pd.DataFrame:
        """The plain average with each task left out, and how far the task's own estimate rests on three rows.

        The columns are `task, term, average_without, se_without`. From rows there are also the shares that the three
        hold of the treatment's `variation` and of the estimate's `variance`, the estimate `without_rows`, and whether
        the task is `fragile`: the first share is a third or more, or the second two thirds.
        """
        self._estimates("each task's influence")
        return self._answers["influence"]

    @property
    def influential_rows(self) -> pd.DataFrame | None:
        """Those rows of the fragile tasks: `task, term, row, label, variation, variance`. Rows count from 1."""
        self._estimates("its influential rows")
        return self._answers.get("influential_rows")

    @property
    def events(self) -> pd.DataFrame | None:
        """Under staggered adoption, the effect on all treated units by `periods_since` it, with the usual columns."""
        return self._answers.get("events")

    @property
    def group_time(self) -> pd.DataFrame | None:
        """Under staggered adoption: `task, cohort, period, periods_since, estimate, se`."""
        return self._answers.get("group_time")

    def sensitivity(
        self, cf_y: float = 0.03, cf_d: float = 0.03, *, rho: float = 1.0, null: float = 0.0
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
        self._estimates("bounds on hidden confounding")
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
        own, first = self._estimates("what explains the differences"), self.tasks.drop_duplicates("task")
        names, label, terms = first["task"].tolist(), first["cluster"].to_numpy(), self._terms
        read = read_traits(traits, names, self._words.task)
        with one_thread():
            tables = moderators(own, terms, read, self._level)
            centres = self.clusters["estimate"].to_numpy().reshape(-1, len(terms))
            posterior = towards_their_like(own, read, tables["moderators"], centres, label, self._level)
        tasks = self.tasks.assign(**task_columns(own, posterior, label, self._level))
        clusters = self.clusters.assign(**robust_columns(posterior.clusters))
        notes = [note for note in self.notes if LACKING not in note]
        if lacking := first["task"][~read.complete].tolist():
            rows, columns = tasks["task"].isin(lacking), [*robust_columns(posterior.tasks), "rank_low", "rank_high"]
            tasks.loc[rows, columns] = self.tasks.loc[rows, columns]
            notes.append(f"{len(lacking):,} {LACKING}: {some(lacking)}.")
        if not self._recommends:
            tasks, clusters = unbounded(tasks, len(names)), unbounded(clusters, len(names))
            tables["moderators"] = unbounded(tables["moderators"], len(names))
        answers = self._answers | tables | {"traits": read.values}
        return replace(self, tasks=tasks, clusters=clusters, notes=notes, _sharing=posterior.nearest, _answers=answers)

    @property
    def _terms(self) -> list[str]:
        return self.tasks["term"].unique().tolist()

    @property
    def _words(self) -> Wording:
        return Wording.restored(self._wording, self.settings, self._terms)

    def coclustering(self, tasks: Sequence[Any] | None = None) -> pd.DataFrame:
        """The probability that two tasks' effects are nearest to the same cluster, for all tasks or those named.

        Parameters
        ----------
        tasks
            Their names. By default all, if there are at most 5,000.

        Returns
        -------
        pandas.DataFrame
            With a row and a column for each task.

        Examples
        --------
        >>> orthofuse.fuse([0, 0, 9], [0.1, 0.1, 0.1]).coclustering([0, 2]).round(2).to_numpy().tolist()
        [[1.0, 0.0], [0.0, 1.0]]
        """
        names = pd.Index(self.tasks["task"].unique(), name="task")
        chosen = np.arange(len(names)) if tasks is None else names.get_indexer(list(tasks))
        if tasks is not None and (chosen < 0).any():
            raise SettingsError(
                f"The result has no task {some(t for t, k in zip(tasks, chosen, strict=True) if k < 0)}."
            )
        if len(chosen) > MOST_IN_A_MATRIX:
            raise SettingsError(f"The matrix holds up to {MOST_IN_A_MATRIX:,} tasks. Name the ones that you need.")
        factor = self._sharing[chosen]
        matrix = np.minimum((factor @ factor.T).toarray(), 1.0)
        np.fill_diagonal(matrix, 1.0)
        return pd.DataFrame(matrix, index=names[chosen], columns=names[chosen])

    @property
    def _level(self) -> float:
        return self.settings.get("level", 0.95)  # the first results did not record it

    @property
    def _recommends(self) -> str | None:
        """Which intervals for clusters should be quoted: "pooled", "robust", or none at all."""
        if not np.isfinite(self.tasks["robust_low"]).any():
            return None
        # The first results had no robust intervals for clusters.
        return "pooled" if self.verdict == "separated" or "robust_low" not in self.clusters else "robust"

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
        from orthofuse.figures.forest import forest
        from orthofuse.figures.style import with_ratios

        figure = forest(self.tasks, self._words.label, self._level, self._words.sites)
        return with_ratios(figure, self._words.label) if self._words.ratio else figure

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

        self._estimates("a report")
        given = {key: text for key, text in (("site_words", site), ("given_title", title)) if text}
        answers = dict(self._answers)
        if not ids and self.influential_rows is not None:
            answers["influential_rows"] = self.influential_rows.drop(columns="label", errors="ignore")
        shown = replace(self, _wording=self._words.stored() | given, _answers=answers)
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
        saved.write({field.name: getattr(self, field.name) for field in fields(self)}, Path(directory))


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
    return saved.read(Result, Path(directory))
