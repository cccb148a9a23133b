import json

import pytest
from released import RECORDS, accepts_every_call, interface


def test_every_released_name_argument_and_flag_is_still_there():
    now, records = interface(), sorted(RECORDS.glob("interface_*.json"))
    assert records
    for record in records:
        released = json.loads(record.read_text())
        assert released.keys() - now.keys() == set()
        calls = {name: old for name, old in released.items() if old is not None}
        assert {n: now[n] for n, old in calls.items() if not accepts_every_call(now[n], old)} == {}


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ("a, b=, *, c=", True),
        ("a=, b=, d=, *, c=, e=", True),
        ("a, b=, c=", True),
        ("b=, a=, *, c=", False),
        ("a, b, *, c=", False),
        ("a, *, b=, c=", False),
        ("a, /, b=, *, c=", False),
        ("a, b=", False),
        ("a, b=, *, c=, d", False),
    ],
)
def test_the_comparison_notices_each_kind_of_break(new, fits):
    assert accepts_every_call(new, "a, b=, *, c=") == fits
