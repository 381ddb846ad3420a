import numpy as np
import pandas as pd
import pytest

from cellsne.core import frames

TRAP = '"], "index_name": "x", "columns": []}'


@pytest.mark.parametrize("names", [["a", "b", "c"], [TRAP, "\\", 'é], "'], []])
def test_columns_are_read_alike_with_and_without_the_names_of_the_rows(names):
    rows = len(names)
    columns = {
        "depth": np.arange(rows),
        TRAP: pd.Categorical([TRAP, "B", None][:rows]),
        "note": pd.Series([TRAP, None, "x"][:rows], dtype=object),
    }
    frame = pd.DataFrame(columns)
    block = frames.pack(frame.set_axis(pd.Index(names, dtype=object)), "obs")

    named = frames.unpack(block, "obs")
    assert named.index.tolist() == names
    assert named["note"].tolist() == frame["note"].tolist()
    unnamed = frames.unpack_columns(block, "obs", rows)
    pd.testing.assert_frame_equal(unnamed, named.reset_index(drop=True))
