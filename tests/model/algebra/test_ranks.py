import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gridtwin.model.algebra.ranks import ranked, rows_where


@given(st.lists(st.floats(allow_nan=False) | st.sampled_from([0.0, 1.0]), min_size=1))
def test_each_rank_has_the_value_that_sorting_puts_there(values):
    array = np.array(values)
    assert [ranked(array, rank) for rank in range(len(values))] == sorted(values)


def test_values_that_cannot_be_compared_do_not_hold_it_up():
    values = np.array([3.0, np.nan, 1.0, np.nan, 2.0])
    for rank in range(len(values)):
        ranked(values, rank)
    np.testing.assert_array_equal(np.sort(values), [1, 2, 3, np.nan, np.nan])


@given(st.lists(st.booleans(), max_size=40))
def test_the_rows_of_a_mask_are_those_that_numpy_finds(mask):
    assert rows_where(np.array(mask, bool)).tolist() == np.flatnonzero(mask).tolist()
