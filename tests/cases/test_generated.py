"""The stored cases are what their generator gives."""

import generate
import pytest


@pytest.mark.parametrize("name", generate.FILES)
def test_the_cases_are_up_to_date(name):
    path = generate.FOLDER / name
    assert generate.regenerated(path) == path.read_text()
