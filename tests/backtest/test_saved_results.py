"""Results of earlier releases say what they said then. `tests/test_pickling.py` has the first's."""

import pickle

import make_stored_results as stored
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

CASES = {
    f"{path.stem}-{name}": case
    for path in sorted(stored.FOLDER.glob("*.pkl"))
    for name, case in pickle.loads(path.read_bytes()).items()
}


@pytest.mark.filterwarnings("ignore:The interval is infinite")
@pytest.mark.parametrize("case", CASES)
def test_a_stored_result_opens_whole_and_can_be_saved_again(case):
    saved, expected = CASES[case]
    found = stored.answers(pickle.loads(pickle.dumps(pickle.loads(saved))))
    assert found.keys() == expected.keys()
    for name, parts in expected.items():
        table = pd.DataFrame(**found[name])[parts["columns"]]
        assert_frame_equal(table, pd.DataFrame(**parts), atol=1e-7, obj=name)


@pytest.mark.parametrize("release", ["29cbbb4", "9df7bea"])
def test_a_stored_result_keeps_its_delay_and_block_size(release):
    assert "delay=3, block_size=2" in pickle.loads(CASES[f"{release}-late"][0]).report()


def test_a_result_saved_without_its_keys_rebuilds_them():
    early, late = (pickle.loads(CASES[f"{release}-hub"][0]) for release in ("29cbbb4", "9df7bea"))
    keys = ["shop", "day", "level", "y"]
    assert early.to_frame()[keys].to_dict() == late.to_frame()[keys].to_dict()
