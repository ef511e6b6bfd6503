import pickle

import pandas as pd
import pytest

from twophase import Sample
from twophase.errors import InputError, Notice, collect_notices, located, notify, suggest


def test_only_the_explanation_quotes_offenders_and_only_five():
    error = InputError("Ids repeat.", place="f.csv", remedy="Fix it.", offenders=range(71, 80))
    assert str(error) == "f.csv: Ids repeat. Fix it."
    assert "75" in error.explain() and "76" not in error.explain()


def test_a_refusal_crosses_processes_whole():
    error = InputError("Ids repeat.", place="f.csv", remedy="Fix it.", offenders=["a"])
    assert pickle.loads(pickle.dumps(error)).explain() == error.explain()


def test_places_nest_from_the_outside_in():
    with pytest.raises(InputError, match=r"^f\.csv, column y: "), located("f.csv"):
        raise InputError("Bad.", place="column y")


def test_a_notice_warns_unless_it_is_collected():
    with pytest.warns(Notice, match="merged"):
        notify("merged")
    with collect_notices() as notices:
        notify("merged")
        notify("merged")
    assert notices == ["merged"]


def test_the_nearest_name_is_offered():
    assert suggest("stata", ["strata", "n"]) == 'Did you mean "strata"?'


def test_a_notice_points_at_the_users_line():
    table = pd.DataFrame({"N": 9, "stratum": list("aab"), "y": [1, 2, 4]})
    with pytest.warns(Notice) as given:
        Sample(table, strata="stratum", population_size="N", single_unit="certain")
    assert [one.filename for one in given] == [__file__]
