"""A change of structure must not move the numbers. After a change of method, run `python tests/pinned.py`."""

import json

import numpy as np
import pytest
from pinned import CASES, FIXTURE, analysed, numbers


@pytest.mark.parametrize("name", CASES)
def test_the_numbers_are_those_that_were_pinned(name):
    np.testing.assert_allclose(numbers(analysed(name)), json.loads(FIXTURE.read_text())[name], rtol=1e-6, atol=1e-7)
