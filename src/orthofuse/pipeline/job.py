"""One analysis: its parameters, its source and its folders."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from orthofuse.addresses import is_address
from orthofuse.parallel import FanOut, call_aside, each
from orthofuse.pipeline.artifacts import fingerprint, read_json
from orthofuse.pipeline.recipes import SECTIONS, SOURCES, Recipe, recipe_of
from orthofuse.pipeline.schema import Params
from orthofuse.pipeline.snapshots import snapshot
from orthofuse.table.readers.sources import Files, Source, check_hash, find_files
from orthofuse.table.rows import COMMON

# The parameters that each stage reads, in order. dvc.yaml lists the same but for data, which may hold secrets.
READS = {
    "ingest": ("seed", "data", "study", *SECTIONS, "nuisance.folds", "validate.ranges"),
    "validate": ("validate",),
    "screen": ("screen",),
    "nuisance": ("nuisance",),
    "pilot": ("pilot",),
    "fuse": ("fuse",),
    "report": ("report", "fuse"),
}
STAGES = tuple(READS)
SYNTHETIC = "SYNTHETIC data: these numbers come from a generated sample, and say nothing about the real world."


@dataclass
class Job:
    """Paths are relative to the current folder. `fan_out` lets a driver run the batches its own way."""

    params: Params
    driver: str = "command"
    fan_out: FanOut | None = None
    tags: dict[str, str] = field(default_factory=dict)
    reused: list[str] = field(default_factory=list)
    aside: bool = False  # whether a second process loads Great Expectations and MLflow while this one works
    refresh: bool = True  # whether a source at an address is fetched anew, though there is a snapshot of it
    study: str | None = None  # a driver's name for it, in place of that of its file of parameters
    placed: bool = False  # whether the parameters name the study's own folders yet
    site: str | None = None  # the name of the one task that a site's table holds

    @property
    def synthetic(self) -> bool:
        return self.params.data.source == "sample"

    @property
    def work(self) -> Path:
        return Path(self.params.output.work).expanduser()

    @property
    def reports(self) -> Path:
        return Path(self.params.output.reports).expanduser()

    def folder(self, stage: str) -> Path:
        return self.reports if stage == "report" else self.work / stage

    @property
    def in_parts(self) -> bool:
        """Whether the stage ingest found the table too large to hold, and kept only a sample."""
        return "task_rows" in read_json(self.folder("ingest") / "account.json")

    @cached_property
    def source(self) -> Source:
        data = self.params.data
        if is_address(data.source) or data.query:
            source = snapshot(self.params, self.work, self.refresh)
        elif data.source in SOURCES:
            source = SOURCES[data.source](self.params)
        else:
            files = find_files(data.source, data.files or ())
            source = Source(files, files.sha256())
        check_hash(data.source, source.sha256, data.sha256)
        return source

    @cached_property
    def target(self) -> Files | None:
        """The file of a population on whose mix of people effects are wanted."""
        return None if self.params.study.mix in (None, COMMON) else find_files(str(self.params.study.mix))

    @property
    def recipe(self) -> Recipe:
        return recipe_of(self.params)

    @property
    def identifier(self) -> str | None:
        """The column that holds each row's id."""
        return self.params.study.id or self.recipe.identifier

    def settings(self) -> dict[str, Any]:
        """The parameters that bear on the numbers."""
        sections = ("seed", "data", "study", "validate", "screen", "nuisance", "pilot", "fuse")
        values = self.params.flat(*sections, self.recipe.section or "")
        downloaded = self.params.data.source in SOURCES and not self.synthetic
        return {key: value for key, value in values.items() if key != "data.url" or downloaded}

    def key(self, stage: str) -> str:
        """Stands for everything that the stage's output depends on."""
        upstream = STAGES[: STAGES.index(stage) + 1]
        return fingerprint(
            self.source.sha256,
            self.target and self.target.sha256(),
            [self.params.flat(*READS[name]) for name in upstream],
        )

    def call_tool(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return call_aside(function, *arguments) if self.aside else function(*arguments)

    @property
    def executor(self) -> str | int | None:
        return self.params.compute.dask or self.params.compute.workers

    def each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        return self.fan_out(function, items) if self.fan_out else each(function, items, self.executor)
