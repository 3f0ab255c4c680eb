import pytest

from jaxdca.regression.many import squares
from jaxdca.regression.many.survey import Survey


@pytest.fixture
def looped(monkeypatch):
    """Even a few targets share a Gram matrix. It gives the places of those that were left to the loop."""
    places, one_by_one = [], Survey.one_by_one

    def noting(self, fit, left):
        places.extend(left.tolist())
        one_by_one(self, fit, left)

    monkeypatch.setattr(squares, "LEAST_FITS", 1)
    monkeypatch.setattr(Survey, "one_by_one", noting)
    return places
