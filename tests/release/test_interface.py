"""A program written against any release keeps working."""

import json
from pathlib import Path

import pytest

from tests.release import interface

pytestmark = pytest.mark.colab

RECORDS = sorted(Path(__file__).parent.glob("*/interface.json"))


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.parent.name)
def test_nothing_released_is_gone_or_changed(record):
    released = json.loads(record.read_text())
    assert len(released) > 300
    assert interface.breaks(released, interface.describe()) == []


@pytest.mark.parametrize(
    ("later", "is_break"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, False),
        (lambda a, b=1, e=0, *, f=0, c=2, d=3, **more: 0, False),
        (lambda a, e=0, b=1, *, c=2, d=3: 0, True),
        (lambda a, b=2, *, c=2, d=3: 0, True),
        (lambda a, *, b=1, c=2, d=3: 0, True),
        (lambda z, b=1, *, c=2, d=3: 0, True),
        (lambda a, b=1, *, d=3, c=2: 0, True),
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, *, c=2, d=3, e: 0, True),
    ],
)
def test_only_additions_pass(later, is_break):
    old = {"f": interface.signature(lambda a, b=1, *, c=2, d=3: 0), "gone": True}
    assert interface.breaks(old, {"f": interface.signature(later), "new": True}) == ["f"] * is_break + ["gone"]
