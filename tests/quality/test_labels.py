import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba_array
from scipy.spatial.distance import pdist

from cellsne.core.groups import Groups
from cellsne.plotting.palette import group_colors
from cellsne.quality.labels import most_telling, read_column, read_columns
from cellsne.quality.sampling import choose_cells

pytestmark = pytest.mark.second_set

ISLAND = np.arange(1200) % 12
POSITIONS = np.random.default_rng(0).normal(size=(1200, 2)) + 30 * ISLAND[:, None]
COLUMNS = {
    "celltype": [f"T{island // 4}" for island in ISLAND],
    "my_guess": [f"G{island // 2}" for island in ISLAND],
    "leiden": ISLAND,
    "sample": [f"S{island}" for island in ISLAND],
    "phase": np.random.default_rng(1).choice(["G1", "S"], 1200),
    "barcode": [f"cell{cell}" for cell in range(1200)],
    "n_genes": ISLAND,
    "organism": "mouse",
    "empty": None,
}


@pytest.mark.parametrize("best", range(5))
def test_cell_types_beat_other_words_then_numbers_then_batches(best):
    obs = pd.DataFrame(COLUMNS).iloc[:, best:]
    expected = obs.columns[0] if best < 4 else None
    assert most_telling(read_columns(obs), POSITIONS) == expected


@pytest.mark.parametrize(
    ("values", "names", "codes"),
    [
        (["c10", "c2", None, "NA"], ["c2", "c10", "NA"], [1, 0, -1, 2]),
        (pd.Categorical(["a", "z", "a"], ["z", "unused", "a"]), ["z", "a"], [1, 0, 1]),
        (pd.array([True, None, False]), ["False", "True"], [1, -1, 0]),
        ([10, 2, 2, 10], ["2", "10"], [1, 0, 0, 1]),
        ([None, None], [], [-1, -1]),
    ],
)
def test_labels_of_any_type_keep_their_order_and_their_gaps(values, names, codes):
    groups = read_column(pd.Series(values))
    assert (groups.names, groups.codes.tolist()) == (names, codes)


def test_infinite_and_missing_numbers_have_no_value():
    numbers = read_column(pd.Series([1.5, None, np.inf], dtype="Float64"))
    np.testing.assert_array_equal(numbers, [1.5, np.nan, np.nan])


def test_a_column_of_identifiers_is_folded_into_a_bounded_list():
    groups = read_column(pd.Series([f"cell{cell}" for cell in range(40_000)]))
    assert (len(groups.names), groups.names[-1], groups.sizes[-1]) == (
        1001,
        "39,000 others",
        39_000,
    )


def test_a_sample_keeps_rare_groups_whole():
    sizes = [400_000, 99_000, 950, 45, 5]
    groups = Groups(np.repeat(np.arange(5, dtype=np.int16), sizes), list("abcde"))
    chosen = choose_cells([groups], sum(sizes), max_cells=10_000)
    shown = np.bincount(groups.codes[chosen])
    assert len(set(chosen)) == 10_000
    assert shown[3:].tolist() == [45, 5]
    assert 150 < shown[2] < 250
    assert shown[0] / shown[1] == pytest.approx(400 / 99, rel=0.1)


def test_a_hundred_groups_get_different_colours():
    colors = group_colors(100)
    assert len(set(colors)) == 100
    assert colors[:12] == group_colors(12)


@pytest.mark.parametrize("missing_cone", ["long", "medium"])
def test_a_dozen_colours_stay_twice_as_far_apart_as_matplotlibs_for_a_dichromat(missing_cone):
    """The oracle is another model than the palette's: that of Viénot, Brettel and Mollon."""
    from matplotlib import colormaps

    red = {"long": 0.11238, "medium": 0.29275}[missing_cone]

    def least_gap(colors):
        linear = to_rgba_array(colors)[:, :3] ** 2.2
        seen = np.column_stack([linear[:, :2] @ [red, 1 - red], linear[:, 2]])
        return pdist(seen ** (1 / 2.2)).min()

    assert least_gap(group_colors(12)) > 2 * least_gap(colormaps["tab10"].colors)
