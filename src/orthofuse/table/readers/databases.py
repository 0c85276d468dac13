"""Runs a query, read-only, and saves its rows as Parquet."""

import re
from collections import Counter
from collections.abc import Generator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from sqlalchemy import Engine, NullPool, create_engine, exc, make_url

from orthofuse.addresses import Address
from orthofuse.errors import DataError, SettingsError, some
from orthofuse.table.readers.retrying import Refused, Unavailable, unless_silent, with_retries

ROWS_A_FETCH = 20_000
READS = re.compile(r"(\s|\(|--[^\n]*\n|/\*.*?\*/)*+(select|with|values|table)\b", re.IGNORECASE | re.DOTALL)
# Whatever the database, the transaction is also rolled back.
READ_ONLY = {
    "postgresql": ["SET TRANSACTION READ ONLY", "SET LOCAL statement_timeout = {milliseconds}"],
    "sqlite": ["PRAGMA query_only = ON"],
    "mysql": ["START TRANSACTION READ ONLY"],
    "mariadb": ["START TRANSACTION READ ONLY"],
}
LASTING = re.compile("authentication failed|no password|access denied|does not exist|pg_hba", re.IGNORECASE)
REMEDY = "Check data.source, data.query and the server."


def fetch_rows(address: Address, query: str, path: Path, timeout: float) -> None:
    """The rows are sorted, so that the same table gives the same file in whatever order the database returns it."""
    if not READS.match(query):
        raise SettingsError("data.query may only read. Begin it with SELECT or WITH.")
    engine, batches = _engine(address), list[pa.Table]()

    def attempt() -> None:
        batches[:] = unless_silent(_batches(engine, address, query, timeout), timeout)

    with_retries(attempt, f"Cannot query {address}", REMEDY)
    if not batches:
        raise DataError(f"data.query finds no rows in {address}. Check its conditions, and that the table is filled.")
    table = pa.table({name: _joined([batch[name] for batch in batches]) for name in batches[0].column_names})
    keys = [(pc.field(name), "ascending") for name in table.column_names if table[name].type != pa.null()]
    pq.write_table((table.sort_by(keys) if keys else table).combine_chunks(), path)


def _engine(address: Address) -> Engine:
    real = address.revealed()
    try:
        url = make_url(re.sub("^postgres(ql)?://", "postgresql+psycopg://", real))
        if url.get_backend_name() == "sqlite" and not (url.query or Path(url.database or "").is_file()):
            raise DataError(f"There is no SQLite database {url.database}. Check data.source.")
        return create_engine(url, poolclass=NullPool)
    except DataError:
        raise
    except (ImportError, exc.NoSuchModuleError):
        driver = 'run: pip install "psycopg[binary]"' if real.startswith("postgres") else ""
        raise SettingsError(
            f"There is no driver for {address}. Check its start, and {driver or 'install its SQLAlchemy dialect'}."
        ) from None
    except (exc.ArgumentError, ValueError):
        raise SettingsError(
            f"{address} is not a database's address. Write it as postgresql://user:${{PASSWORD}}@host:5432/name."
        ) from None


def _batches(engine: Engine, address: Address, query: str, timeout: float) -> Generator[pa.Table, None, None]:
    try:
        with engine.connect().execution_options(no_parameters=True) as connection:
            for statement in READ_ONLY.get(engine.dialect.name, []):
                connection.exec_driver_sql(statement.format(milliseconds=round(2000 * timeout)))
            # PostgreSQL's cursors take one statement, so a query cannot end the read-only transaction and go on.
            result = connection.exec_driver_sql(query, execution_options={"stream_results": True})
            names = list(result.keys())
            if twice := [name for name, count in Counter(names).items() if count > 1]:
                raise Refused(f"it gives more than one column named {some(twice)}: rename them with AS")
            for rows in result.partitions(ROWS_A_FETCH):
                yield pa.table(list(map(_column, zip(*rows, strict=True))), names)
    except exc.SQLAlchemyError as error:
        reason = address.scrubbed(getattr(error, "orig", None) or error)
        if isinstance(error, exc.DataError):  # it quotes the cell, which may be a person's id
            reason = re.sub('".*"', "a cell", reason)
        # SQLite calls a mistake in the query operational too.
        passing = "locked" in reason if engine.dialect.name == "sqlite" else not LASTING.search(reason)
        lost = isinstance(error, exc.OperationalError | exc.InterfaceError) and passing
        raise (Unavailable if lost else Refused)(reason) from None


def _column(values: Sequence[Any]) -> pa.Array:
    """Numbers, dates and truth values stay so. Anything else, or a mixture, is text."""
    values = [(int(v) if v.is_finite() and v == int(v) else float(v)) if isinstance(v, Decimal) else v for v in values]
    try:
        column = pa.array(values)
        if pa.types.is_primitive(column.type) or column.type in (pa.string(), pa.null()):
            return column
    except (pa.ArrowException, OverflowError):
        pass
    return pa.array([None if value is None else str(value) for value in values], pa.string())


def _joined(parts: list[pa.ChunkedArray]) -> pa.ChunkedArray:
    try:
        return pa.concat_tables([pa.table([part], ["_"]) for part in parts], promote_options="permissive")["_"]
    except pa.ArrowException:
        return pa.chunked_array([chunk for part in parts for chunk in part.cast(pa.string()).chunks])
