"""A few seeds of each invariant. `count.py` runs hundreds."""

import pytest

from tests.invariants import rows
from tests.invariants.models import FORMS

pytestmark = pytest.mark.filterwarnings("ignore::linmarg.FitWarning")

SEEDS = 12


@pytest.mark.parametrize("row", rows.ROWS)
def test_row(row):
    """Each row takes other models, so that together they try all."""
    first = list(rows.ROWS).index(row)
    seeds = range(first, first + SEEDS * len(rows.ROWS), len(rows.ROWS))
    found = {seed: rows.ROWS[row](seed) for seed in seeds}
    assert [seed for seed in seeds if found[seed] == rows.WRONG] == []
    assert list(found.values()).count(rows.RIGHT) >= SEEDS - 1


def test_the_quick_part_tries_every_model():
    assert SEEDS * len(rows.ROWS) >= len(FORMS)


def test_a_wrong_optimum_with_a_clean_verdict_is_counted(monkeypatch):
    def slightly_wrong(*call, right=rows.fit):
        found = right(*call)
        return found._replace(values=found.values + found.errors)

    monkeypatch.setattr(rows, "fit", slightly_wrong)
    assert rows.blind_in_other_units(4) == rows.WRONG


def test_errors_that_differ_in_a_stack_are_counted(monkeypatch):
    from linmarg.fitting.many import finish

    def inflated(optima, block, right=finish._from_sums):
        fits = right(optima, block)
        return fits._replace(inverse=1.1 * fits.inverse)

    monkeypatch.setattr(finish, "_from_sums", inflated)
    assert rows.WRONG in [rows.in_a_stack(seed) for seed in range(4, 10)]
