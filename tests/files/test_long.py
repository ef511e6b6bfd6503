"""Long files, with a row for each unit and item."""

import pytest

from twophase.errors import InputError
from twophase.files.long import read_long


def read(source, *names):
    kinds = dict.fromkeys(names, "number")
    return read_long(source, "id", ("item", "value"), kinds, (), None, [])


def test_a_misspelt_item_is_not_lost(saved):
    with pytest.raises(InputError, match='row 3 may be a misspelt "turnover"'):
        read(saved("id,item,value\n1,turnover,5\n2,turnovr,6\n"), "turnover")


def test_another_item_with_a_like_name_is_left_out(saved):
    source = saved("id,item,value\n1,item_1,5\n2,item_11,6\n1,male_staff,7\n1,female_staff,9\n")
    assert read(source, "item_1", "male_staff").iloc[0].tolist() == ["1", 5, 7]
