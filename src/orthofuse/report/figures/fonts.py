"""Fonts for the scripts that Matplotlib's own lacks, such as Chinese and Hindi."""

from collections.abc import Iterable
from functools import cache

from matplotlib import font_manager

from orthofuse.errors import some
from orthofuse.terminal import short

NOTO = "Devanagari Bengali Gujarati Gurmukhi Tamil Telugu Kannada Malayalam Oriya Sinhala Thai Khmer Myanmar Ethiopic"
# As Linux, macOS and Windows name them.
FALLBACKS = (
    *(f"Noto Sans {script}" for script in ("CJK SC", "CJK JP", "SC", "TC", "JP", "KR", *NOTO.split())),
    *("WenQuanYi Micro Hei", "WenQuanYi Zen Hei", "Droid Sans Fallback", "Lohit Devanagari", "FreeSans", "FreeSerif"),
    *("Arial Unicode MS", "Hiragino Sans GB", "Apple SD Gothic Neo", "Kohinoor Devanagari"),
    *("Microsoft YaHei", "Yu Gothic", "Malgun Gothic", "Nirmala UI", "Leelawadee UI", "Ebrima"),
)


@cache
def fallback_fonts() -> list[str]:
    installed = set(font_manager.get_font_names())
    return [name for name in FALLBACKS if name in installed]


def font_notes(names: Iterable[object]) -> list[str]:
    """A note on the names that no font can draw. A browser draws the report's figures with fonts of its own."""
    foreign = [text for text in dict.fromkeys(map(short, names)) if not text.isascii()]
    if not foreign:
        return []
    drawn: set[int] = set()
    for family in ("sans-serif", *fallback_fonts()):
        path = font_manager.findfont(font_manager.FontProperties(family=[family]))
        drawn.update(font_manager.get_font(path).get_charmap())
    if boxes := [text for text in foreign if not drawn.issuperset(map(ord, text))]:
        return [
            f"No font here has the letters of {some(boxes)}, so the PDF figures show boxes for them. Install a font "
            "that does, such as Noto Sans, and delete Matplotlib's font cache."
        ]
    return []
