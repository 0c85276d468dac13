"""What a reader is told about the table that it should find, and the limits on its size."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from orthofuse.table.cells import loose_name

MOST_BYTES, MOST_EXCEL_BYTES = 2_000_000_000, 1_000_000_000
MOST_COLUMNS, MOST_CELLS = 20_000, 1_000_000_000
HEADER_WITHIN = 100  # rows


@dataclass(frozen=True)
class Request:
    """`names` are those that the header may have. They tell it from title rows, and pick the sheet."""

    names: Collection[str] = ()
    task: str | None = None  # made from the names of files or sheets, where several lack it
    sheets: Sequence[str] = field(default_factory=tuple)  # "*" stands for all that fit
    encoding: str | None = None
    decimal: str | None = None

    def find_header(self, rows: Sequence[Sequence[object]]) -> tuple[int, int, int]:
        """The number of wanted names in the likeliest header, its number of names, and its position."""
        wanted = set(map(loose_name, self.names))
        cells = [[name for name in map(loose_name, row) if name] for row in rows]
        widths = Counter(len(row) for row in cells if row)
        usual = max(widths, key=lambda width: (widths[width], width), default=0)
        scores = [(len(set(row) & wanted), min(len(row), usual), -k) for k, row in enumerate(cells)]
        found, width, position = max(scores, default=(0, 0, 0))
        return found, width, -position
