"""Which of a vehicle's fixes are believed as they come."""

import pytest

from bupu_producers.doubt import Course, Fix, is_inaccurate

HOME, NEXT_CELL, ABROAD = (8, 50), (8.02, 50), (13, 56)


@pytest.mark.parametrize(
    ("fixes", "believed"),
    [
        ([(0, *HOME), (1, *NEXT_CELL)], [True, True]),
        ([(0, *HOME), (1, *ABROAD), (2, *NEXT_CELL)], [True, False, True]),
        ([(0, *HOME), (1, *ABROAD), (1, *ABROAD), (2, *HOME), (3, *ABROAD)], [True, False, False, True, False]),
        ([(0, *ABROAD), (1, *HOME), (2, *HOME), (3, *NEXT_CELL)], [True, False, True, True]),
        ([(0, *HOME), (1, *ABROAD), (2, 3, 44)], [True, False, False]),
        ([(0, *HOME), (36_000, *ABROAD)], [True, True]),
        ([(0, 179.999, 0), (1, -179.999, 0)], [True, True]),
    ],
    ids=["handover", "stray", "repeated stray", "wrong start", "two strays", "long drive", "date line"],
)
def test_a_far_fix_needs_the_next_to_bear_it_out(fixes, believed):
    course = Course(degrees=True)
    assert [course.believes(Fix(*fix)) for fix in fixes] == believed


def test_an_unknown_accuracy_is_no_bad_one():
    assert [is_inaccurate(metres) for metres in (0, -1, float("nan"), 500, 501)] == [False] * 4 + [True]
