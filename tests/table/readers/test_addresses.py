import copy
import json

import pytest
from support import job

from orthofuse import SettingsError, cli
from orthofuse.addresses import Address, masked


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("postgresql://me:hush@db:5432/sales", "postgresql://***@db:5432/sales"),
        ("postgresql://me:h@u/s?h #1@db/sales", "postgresql://***@db/sales"),
        ("postgresql://db/sales?user=me&password=hush", "postgresql://db/sales?user=***&password=***"),
        ("https://hush@host/a.csv", "https://***@host/a.csv"),
        ("https://host/a.csv?sv=1&sig=hu%2Fsh==", "https://host/a.csv?sv=***&sig=***"),
        ("https://host/a.csv?hush==", "https://host/a.csv?***"),
        ("https://host/a.csv#hush", "https://host/a.csv#***"),
        ("s3://key:hu/sh@bucket/a.csv", "s3://***@bucket/a.csv"),
        ("host=db password=hush user=me", "host=db password=*** user=me"),
        ("https://host/data@v2/a.csv", "https://host/data@v2/a.csv"),
        ("s3://bucket/year=2020/*.parquet", "s3://bucket/year=2020/*.parquet"),
    ],
)
def test_the_parameters_show_an_address_masked_and_still_know_it(given, shown):
    params = copy.deepcopy(job(data__source=given).params)
    assert masked(given) == params.data.source == shown and params.data.source.revealed() == given
    assert "hush" not in repr(params) + params.model_dump_json() + json.dumps(params.flat("data"))


def test_variables_are_filled_in_and_a_password_may_hold_any_sign(monkeypatch):
    monkeypatch.setenv("WORD", "a@b/c")
    assert Address("postgresql://me:${WORD}@db/x").revealed() == "postgresql://me:a%40b%2Fc@db/x"
    assert Address("https://host/${WORD}.csv?$limit=5").revealed() == "https://host/a@b/c.csv?$limit=5"
    with pytest.raises(SettingsError, match="environment variable ABSENT_WORD"):
        Address("${ABSENT_WORD}").revealed()


def test_addresses_that_look_alike_are_told_apart_and_pieces_of_a_secret_are_scrubbed():
    one, other = Address("https://host/a?year=2020"), Address("https://host/a?year=2021")
    assert one != other and one.identity() != other.identity() and "2020" not in one.identity()
    assert Address("postgresql://me:open@sesame@db/x").scrubbed("no host 'sesame@db'\nmore") == "no host '***@db'"


@pytest.mark.parametrize("mistake", [["--set", "{}"], ["--set", "seed={}"], ["--set", "{}?a=1"], ["--source={}"]])
def test_a_mistake_around_an_address_does_not_print_its_secret(here, capsys, mistake):
    with pytest.raises(SystemExit):
        raise SystemExit(cli.main(["run", *(part.format("postgresql://me:hush@db/x") for part in mistake)]))
    assert "***@db" in (printed := capsys.readouterr().err) and "hush" not in printed
