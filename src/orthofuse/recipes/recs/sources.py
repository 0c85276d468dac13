"""The values of `data.source` that are not paths."""

import hashlib
from typing import TYPE_CHECKING

import pandas as pd

from orthofuse.addresses import Address
from orthofuse.data.sources import Files, Source
from orthofuse.files import home
from orthofuse.recipes.recs.recipe import ID
from orthofuse.recipes.recs.sample import planted, sample

if TYPE_CHECKING:
    from orthofuse.machinery.schema import Params


def _sample(params: "Params") -> Source:
    frame = sample(params.seed)
    digest = hashlib.sha256(pd.util.hash_pandas_object(frame).to_numpy().tobytes()).hexdigest()
    return Source(None, digest, frame, planted())


def _survey(params: "Params") -> Source:
    from orthofuse.data.download import download_once

    path = home() / "data" / "raw" / "recs2020.csv"
    data, columns = params.data, [ID, params.study.task]
    digest = download_once(Address(data.url), path, data.sha256, params.compute.timeout, columns)
    return Source(Files(path, (path,)), digest)


SOURCES = {"sample": _sample, "eia": _survey}
