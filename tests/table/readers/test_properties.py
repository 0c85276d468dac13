"""Random tables in random forms come back equal or are refused by name; damaged input never ends in a traceback.

ORTHOFUSE_PROPERTY_RUNS multiplies the number of seeds.
"""

import gzip
import os
import random
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from reading import opened

from orthofuse import DataError, OrthofuseError
from orthofuse.table import formulas
from orthofuse.table.periods import read_periods
from orthofuse.table.table import Table

TIMES = int(os.environ.get("ORTHOFUSE_PROPERTY_RUNS", 1))
NAMES = ["05", "5", "NA", "São Paulo", "O'Neil", 'the "Big" one', "a, b; c", "1.10", "1.1", str(2**60 + 1), "Zoë"]
LEVELS = ["red", "dark; blue", "green, light", "café", "two words"]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%d%b%Y", "%d/%m/%y", "%Y/%m/%d"]
AMOUNTS = ["{}", "{}", "${}", "{} €", "{}%", "{} kg"]
pytestmark = pytest.mark.usefixtures("here")


def random_table(rng):
    n = rng.choice([2, 5, 30, 130])

    def column(draw, missing=0.0):
        return [None if k and rng.random() < missing else draw() for k in range(n)]

    scale, digits, span = 10 ** rng.randint(0, 7), rng.randint(0, 4), rng.choice([10, 900])
    frame = {
        "site": column(lambda: rng.choice(NAMES)),
        "y": column(lambda: round(rng.gauss(0, scale), digits)),
        "t": column(lambda: float(rng.randint(0, 3000)), 0.1),
        "x": column(lambda: round(rng.uniform(0, 9), rng.choice([2, 3])), 0.2),
        "kind": column(lambda: rng.choice(LEVELS), 0.2),
        "day": column(lambda: pd.Timestamp("2020-03-01") + pd.Timedelta(days=rng.randrange(span)), 0.2),
    }
    return pd.DataFrame(frame)[rng.sample(list(frame), len(frame))]


def as_text(frame, rng):
    """The file's bytes, and the settings that describe it."""
    decimal, spelling = rng.choice(".,"), rng.choice(DATES)
    marks = {ord("."): decimal, ord(","): rng.choice(["", "", {".": ",", ",": "."}[decimal], " "])}
    cells = frame.assign(day=frame.day.dt.strftime(spelling))
    for name in ("y", "t", "x"):
        amount = rng.choice(AMOUNTS)
        digits = frame[name].map(lambda value: f"{value:,}".removesuffix(".0").translate(marks), na_action="ignore")
        cells[name] = digits.map(amount.format, na_action="ignore")
    text = cells.to_csv(
        index=rng.random() < 0.2,
        sep=rng.choice(",;\t|" if decimal == "." else ";\t"),
        na_rep=rng.choice(["", "NA", ".", "..", "#N/A"]),
        quoting=rng.choice([0, 1]),
        lineterminator=rng.choice(["\n", "\r\n"]),
    )
    text = (
        rng.choice(["", "", "Table 1: synthetic, all of it\n\n"]) + text + rng.choice(["", "\n\n", "Source: us, 2020"])
    )
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    content = rng.choice([bytes, bytes, gzip.compress])(text.encode(encoding))
    return content, {"decimal": decimal, "encoding": encoding, "date_order": "mdy" if spelling[1] == "m" else "dmy"}


WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118, convert_dates={"day": "td"}),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


def assert_reads_as(table, frame):
    assert table.ids("site").tolist() == frame.site.tolist()
    assert table.column("kind").astype("str").fillna("").tolist() == frame.kind.fillna("").tolist()
    np.testing.assert_array_equal(table.column("day"), frame.day)
    for name in ("y", "t", "x"):
        np.testing.assert_allclose(table.column(name), frame[name], rtol=1e-14)


def test_text_comes_back_equal_or_names_the_setting_that_settles_it():
    refused, runs = 0, 40 * TIMES
    for seed in range(runs):
        rng = random.Random(seed)
        frame = random_table(rng)
        content, settings = as_text(frame, rng)
        try:
            assert_reads_as(opened("a.csv", content), frame)
        except DataError as error:
            refused += 1
            assert any(f"data.{key}" in str(error) for key in settings), (seed, error)
            assert_reads_as(opened("a.csv", **settings), frame)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}") from error
    assert 0 < refused < runs / 2


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_comes_back_equal(kind):
    for seed in range(4 * TIMES):
        frame = random_table(random.Random(seed))
        WRITERS[kind](frame, f"a.{kind}")
        assert_reads_as(opened(f"a.{kind}"), frame)


def damaged(content, rng, pieces):
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(content) + 1)
        rest = rng.choice([content[at:], content[at + 1 :], content[at + rng.randrange(40) :], content[:0]])
        content = content[:at] + rng.choice(pieces) + rest
    return content


def read_everything(name):
    """Whether the file opened. Only orthofuse's own errors are let pass."""
    try:
        table = opened(name)
    except DataError as error:
        assert name in str(error)
        # The last resort, for a library's own error, would also hide a fault in the reader of text.
        assert not (name == "a.csv" and "may be damaged" in str(error)), error
        return False
    for column in table.cells.frame:
        for reader in (Table.column, Table.ids, Table.arms, read_periods):
            with suppress(DataError):
                assert len(reader(table, column)) == len(table.cells.frame)
    return True


def test_damaged_text_ends_in_no_traceback():
    pieces = [
        b"",
        b'"',
        b",",
        b";",
        b"\n",
        b"\r",
        b"\0",
        b"\xff",
        b"\xc3",
        b"e999",
        b"/13/",
        b"$",
        b"(",
        b"9" * 30,
        b":99",
    ]
    opened_ = []
    for seed in range(50 * TIMES):
        rng = random.Random(seed)
        content = as_text(random_table(rng).head(12), rng)[0]
        Path("a.csv").write_bytes(damaged(gzip.decompress(content) if content[0] == 0x1F else content, rng, pieces))
        opened_.append(read_everything("a.csv"))
    assert any(opened_) and not all(opened_)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_cut_short_never_passes_for_a_smaller_one(kind):
    rng, name = random.Random(0), f"a.{kind}"
    frame = pd.concat([random_table(rng) for _ in range(2)], ignore_index=True)
    WRITERS[kind](frame, name)
    content = Path(name).read_bytes()
    for _ in range(10 * TIMES):
        with suppress(DataError):
            assert len(opened(name, content[: rng.randrange(len(content))]).cells.frame) == len(frame)


def test_damaged_formulas_end_in_no_traceback():
    random_table(random.Random(5)).to_csv("a.csv", index=False)
    table, values = opened("a.csv", date_order="dmy"), 0
    good = ["log(y / `t`) ** 2 - -x", "day <= '2020-03' and not missing(kind)", "site in ['05', 5] or day - day > 1"]
    good += ["1 < x <= 2 != t", "kind > 'red' == site", "'2020-01-01' - day", "exp(abs(1e308 * 10)) / 0 + x"]
    pieces = [
        *"()[]`'\",.\\\0\n{}:=@é\ud800",
        "",
        " in ",
        " not ",
        "**",
        "day",
        "kind",
        "None",
        "1j",
        "_quoted7",
        "9" * 400,
    ]
    for seed in range(400 * TIMES):
        rng = random.Random(seed)
        text = (
            damaged(rng.choice(good), rng, pieces) if seed % 2 else " ".join(rng.choices(" ".join(good).split(), k=3))
        )
        with suppress(OrthofuseError):
            values += len(formulas.read(table, text, Table.numbers)) == len(table.cells.frame)
    assert values > 0
