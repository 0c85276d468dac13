"""The sources that are not paths: the survey, and a synthetic table in its shape, none of whose numbers is real."""

import hashlib

import numpy as np
import pandas as pd

from orthofuse.addresses import Address
from orthofuse.files import home
from orthofuse.pipeline.recipes.recs.recipe import ID
from orthofuse.pipeline.schema import Params
from orthofuse.states import STATES
from orthofuse.table.readers.sources import Files, Source

ELASTICITIES = (-1.4, -0.8, -0.2)


def planted() -> dict[str, float]:
    """Each state's true elasticity: steepest in the south-east of the map."""
    return {s.code: ELASTICITIES[0 if s.row >= 5 and s.column >= 3 else 1 if s.column <= 4 else 2] for s in STATES}


def sample(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng([seed, 2020])
    state = np.repeat(np.arange(len(STATES)), (140 * np.exp(rng.uniform(0, 1.4, len(STATES)))).astype(int))
    n, places = len(state), pd.DataFrame(STATES).iloc[state].reset_index(drop=True)

    def codes(*values: object) -> np.ndarray:
        return rng.choice(np.array(values), n)

    warmth = places["row"].to_numpy() + rng.normal(0, 0.6, n)
    area = np.exp(rng.normal(7.4, 0.45, n)).round(-1)
    home = pd.DataFrame(
        {
            "DOEID": 100001 + np.arange(n),
            "REGIONC": np.where(places["column"] <= 2, "WEST", np.where(places["row"] >= 5, "SOUTH", "MIDWEST")),
            "STATE_FIPS": places["fips"].map("{:02d}".format),
            "state_postal": places["code"],
            "state_name": places["name"],
            "UATYP10": codes("U", "U", "R", "C"),
            "HDD65": np.maximum(9000 - 1100 * warmth, 0).round(),
            "CDD65": np.maximum(400 * warmth + rng.normal(0, 200, n), 0).round(),
            "TYPEHUQ": codes(1, 2, 2, 2, 3, 4, 5),
            "KOWNRENT": codes(1, 1, 2),
            "YEARMADERANGE": rng.integers(1, 10, n),
            "TOTSQFT_EN": area,
            "TOTROOMS": np.clip(area / 300 + rng.normal(0, 1, n), 1, 15).round(),
            "NUMFRIG": codes(1, 1, 2, 3),
            "FUELHEAT": codes(1, 1, 5, 5, 2, 3, -2),
            "AIRCOND": codes(0, 1, 1, 1),
            "TEMPHOME": np.where(rng.random(n) < 0.05, -2, rng.integers(62, 77, n)),
            "SOLAR": np.where(rng.random(n) < 0.04, 1, codes(0, 0, 0, -2)),
            "NHSLDMEM": np.minimum(1 + rng.poisson(1.4, n), 7),
            "MONEYPY": rng.integers(1, 17, n),
            "HHAGE": np.where(rng.random(n) < 0.03, np.nan, rng.integers(18, 91, n)),
            "EVCHRGHOME": np.where(rng.random(n) < 0.9, np.nan, codes(0, 1)),
            "USEEL": 1,
            "ZTYPEHUQ": codes(0, 0, 0, 1),
            "NWEIGHT": rng.uniform(1000, 12000, n).round(2),
        }
    )
    size, heated = np.log(area) - 7.4, (home["FUELHEAT"] == 5).to_numpy()
    # Large and electrically heated homes pay less a unit and use more, which confounds the raw slope.
    dearness = -0.15 * size - 0.1 * heated + 0.08 * (home["UATYP10"] == "U") + rng.normal(0, 0.25, n)
    need = 0.5 * size + 0.35 * heated + 0.07 * home["NHSLDMEM"] + 0.15 * home["AIRCOND"] + 0.01 * home["MONEYPY"]
    use = np.exp(8.6 + need + places["code"].map(planted()) * dearness + rng.normal(0, 0.18, n))
    bill = use * np.exp(rng.normal(-2, 0.2, len(STATES))[state] + dearness)
    return home.assign(
        KWH=use.round(2),
        DOLLAREL=bill.round(2).mask(rng.random(n) < 0.005),
        BTUEL=(3.412 * use).round(2),
        KWHSPH=(0.3 * use * heated).round(2),
        DOLELSPH=(0.3 * bill * heated).round(2),
        TOTALDOL=(bill + rng.gamma(2, 250, n)).round(2),
    )


def _sample(params: Params) -> Source:
    frame = sample(params.seed)
    digest = hashlib.sha256(pd.util.hash_pandas_object(frame).to_numpy().tobytes()).hexdigest()
    return Source(None, digest, frame, planted())


def _survey(params: Params) -> Source:
    from orthofuse.table.readers.download import download_once

    path = home() / "data" / "raw" / "recs2020.csv"
    data, columns = params.data, [ID, params.study.task]
    digest = download_once(Address(data.url), path, data.sha256, params.compute.timeout, columns)
    return Source(Files(path, (path,)), digest)


SOURCES = {"sample": _sample, "eia": _survey}
