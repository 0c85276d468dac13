"""Sources beyond the disk, against real servers on loopback."""

import sqlite3
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler

import boto3
import pandas as pd
import pytest
from moto.server import ThreadedMotoServer
from servers import SECRET, http_server, postgres_server
from support import TABLE, X, free_port, job, run_to, study

import orthofuse
from orthofuse import OrthofuseError, cli
from orthofuse.pipeline.analysis import run_stage
from orthofuse.pipeline.artifacts import read_json
from orthofuse.table.readers import buckets, databases, retrying

ROWS = study(n=30)
ALL = "select * from visits"


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(retrying, "PAUSES", (0, 0))


def ingested(source, query=None, **more):
    """The rows that ingest read, and whether it reused its last build."""
    run = job(TABLE, data__source=source, data__query=query, **more)
    reused = run_stage(run, "ingest")
    return read_json(run.folder("ingest") / "account.json")["rows_read"], reused


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def fails(here, message, source, query=None, **more):
    before = contents(here / "data")
    with pytest.raises(OrthofuseError, match=message) as caught:
        ingested(source, query, **more)
    assert SECRET not in str(caught.value) and contents(here / "data") == before


def into_sqlite(frame, how="replace"):
    with closing(sqlite3.connect("a.db")) as connection:
        frame.to_sql("visits", connection, if_exists=how, index=False)


def test_new_rows_are_seen_a_reordered_table_costs_nothing_and_a_past_snapshot_is_reproduced(here):
    into_sqlite(ROWS[:150])
    first = job(TABLE, data__source="sqlite:///a.db", data__query=ALL).source.sha256
    assert ingested("sqlite:///a.db", ALL) == (150, False)
    into_sqlite(ROWS[:150][::-1])
    assert ingested("sqlite:///a.db", ALL) == (150, True)
    into_sqlite(ROWS[150:], "append")
    assert ingested("sqlite:///a.db", ALL) == (180, False)
    (here / "a.db").unlink()
    fails(here, "no SQLite database a.db", "sqlite:///a.db", ALL)
    assert ingested("sqlite:///a.db", ALL, data__sha256=first) == (150, False)


def test_later_stages_keep_to_the_snapshot_unless_it_is_of_another_query(here):
    into_sqlite(ROWS[:150])
    flags = [f"--set={key}={value}" for key, value in (TABLE | {"data.source": "a.db"}).items()]
    assert cli.main(["stage", "ingest", *flags, f"--set=data.query={ALL}"]) == 0
    into_sqlite(ROWS)
    for query, rows in ((ALL, 150), (f"{ALL} limit 160", 160)):
        run = job(TABLE, data__source="a.db", data__query=query)
        run.refresh = False
        assert len(pd.read_parquet(run.source.path)) == rows


def test_fit_on_a_query_gives_the_librarys_answer(here):
    into_sqlite(ROWS)
    roles = ["--task=site", "--outcome=y", "--treatment=t", "--covariates=rest", "--set=compute.workers=1"]
    assert cli.main(["fit", "sqlite:///a.db", "--query", ALL, *roles, "--out=out"]) == 0
    pd.testing.assert_frame_equal(orthofuse.load("out").headline, orthofuse.fit(ROWS, "site", "y", "t", X).headline)


def test_a_column_whose_type_changes_between_fetches_is_kept_whole(here, monkeypatch):
    monkeypatch.setattr(databases, "ROWS_A_FETCH", 1)
    into_sqlite(ROWS)
    query = "select 1 as a, null as b, 7 as c union all select 2.5, 'x', 'seven'"
    found = pd.read_parquet(job(TABLE, data__source="a.db", data__query=query).source.path)
    assert found.fillna("-").to_numpy().tolist() == [[1.0, "-", "7"], [2.5, "x", "seven"]]


@pytest.mark.parametrize(
    ("source", "query", "message"),
    [
        ("a.db", "delete from visits", "may only read"),
        ("a.db", "with x as (select 1) delete from visits", "readonly"),
        ("a.db", "select * from vsits", r"no such table: vsits\)"),
        ("a.db", f"{ALL} where 0", "finds no rows"),
        ("a.db", "select y, y from visits", "more than one column named y"),
        ("sqlite:///a.db", None, "give data.query too"),
        (f"nosuch://me:{SECRET}@127.0.0.1/x", ALL, "no driver"),
        (f"postgresql://me:{SECRET}@127.0.0.1:port/x", ALL, "not a database's address"),
        ("http://127.0.0.1/a.csv", ALL, "needs a database"),
    ],
)
def test_a_query_that_cannot_serve_is_refused(here, source, query, message):
    into_sqlite(ROWS)
    fails(here, message, source, query)
    assert ingested("a.db", ALL)[0] == len(ROWS)


@pytest.fixture(scope="module")
def postgres():
    with postgres_server() as server:
        server.add("visits", ROWS)
        yield server


def test_postgres_types_arrive_as_numbers_dates_and_text(here, postgres):
    query = """select 1.50::numeric as a, 12345678901234567::numeric as b, date '2020-01-02' as c, true as d,
        'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::uuid as e, '{"k": 1}'::jsonb as f, 'NaN'::numeric as g,
        timestamptz '2020-01-02 03:00+00' as h, '5%' as "i.j"; """
    (row,) = pd.read_parquet(job(TABLE, data__source=postgres.url, data__query=query).source.path).to_dict("records")
    assert [row[key] for key in "abdf"] == [1.5, 12345678901234567, True, "{'k': 1}"] and pd.isna(row["g"])
    assert (str(row["c"]), row["e"][:8], row["h"].year, row["i.j"]) == ("2020-01-02", "a0eebc99", 2020, "5%")


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("with gone as (delete from visits returning *) select * from gone", "Cannot query"),
        ("select 1; commit; delete from visits; commit", "multiple commands"),
        ("select wipe()", "read-only"),
        ("select pg_sleep(5)", "stalled for 0.3 s.*3 tries"),
        ("select site::int from visits", "integer: a cell"),
    ],
)
def test_postgres_is_never_written_to_nor_waited_on_for_ever(here, postgres, query, message):
    postgres.sql("create or replace function wipe() returns void as 'delete from visits' language sql")
    assert ingested(postgres.url, ALL)[0] == len(ROWS)
    fails(here, message, postgres.url, query, compute__timeout=0.3 if "sleep" in query else 60)
    assert postgres.sql("select count(*) from visits") == [(len(ROWS),)]


def test_a_wrong_password_fails_at_once_and_a_server_that_is_down_is_retried(here, postgres):
    fails(here, r"authentication failed for user \"\*\*\*\"\)", postgres.url.replace(SECRET, f"{SECRET}0"), ALL)
    fails(here, "3 tries", postgres.url.replace(str(postgres.port), str(free_port())), ALL)


def test_an_http_source_is_fetched_each_run_and_retried_when_cut_short_or_slow(here, monkeypatch):
    script = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            answer = script.pop(0)
            body = b"<html>Log in" if answer == "page" else ROWS[: answer if type(answer) is int else None].to_csv()
            body = body if isinstance(body, bytes) else body.encode()
            self.send_response(200 if self.path.endswith(SECRET) else 403)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:500] if answer in ("half", "slow") else body)
            time.sleep(0.5 * (answer == "slow"))

    monkeypatch.setenv("TOKEN", SECRET)
    with http_server(Handler) as port:
        url = f"http://127.0.0.1:{port}/export?token=${{TOKEN}}"
        script += ["half", 150, 150, 180]
        assert [ingested(url) for _ in range(3)] == [(150, False), (150, True), (180, False)]
        for answer, message in (("half", "cut short, 3 tries"), ("slow", "stalled"), ("page", "web page")):
            script[:] = [answer] * 3
            fails(here, message, url, compute__timeout=0.2 if answer == "slow" else 60)
        script[:] = [150]
        fails(here, r"HTTP 403\)", f"{url}0")


def test_s3_objects_prefixes_and_patterns(here, monkeypatch):
    port = free_port()
    names = {"ACCESS_KEY_ID": "madeUp", "SECRET_ACCESS_KEY": SECRET, "ENDPOINT_URL": f"http://127.0.0.1:{port}"}
    for name, value in (names | {"EC2_METADATA_DISABLED": "true", "DEFAULT_REGION": "us-east-1"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setattr(buckets, "BLOCK", 3000)
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    try:
        client = boto3.client("s3")
        client.create_bucket(Bucket="team")
        for site, rows in ROWS.groupby("site"):
            client.put_object(
                Bucket="team", Key=f"rows/site={site}/a.parquet", Body=rows.drop(columns="site").to_parquet()
            )
        for count in (150, 180):
            client.put_object(Bucket="team", Key="all.csv", Body=ROWS[:count].to_csv(index=False))
            assert [ingested("s3://team/all.csv") for _ in range(2)] == [(count, False), (count, True)]
        assert ingested("s3://team/rows/") == (180, False) and ingested("s3://team/rows/site=s[01]*/*")[0] == 60
        run_to(job(TABLE, data__source=f"s3://madeUp:{SECRET}@team/rows"), "screen")
        fails(here, "no such bucket or object", "s3://team/absent.csv")
    finally:
        server.stop()
    fails(here, "3 tries", f"s3://madeUp:{SECRET}@team/all.csv")
