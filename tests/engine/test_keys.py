import pytest

import cellsne
from cellsne.engine import graph
from cellsne.engine.keys import Planner
from cellsne.settings import DECLARED, EARLIER_DEFAULTS, GROUPS, Settings
from cellsne.store.storage import open_storage

pytestmark = pytest.mark.quick

# What makes a setting matter.
ACTIVE_WITH = {
    "cofactor": {"transform": "arcsinh"},
    "doublets": {"doublets": "flag"},
    "doublet_rate": {"doublets": "flag"},
    "sample_key": {"doublets": "flag"},
    "doublet_seeds": {"doublets": "flag"},
    "batch_method": {"batch_key": "sample"},
    "scale_max": {"scale": True},
    "umap_neighbors": {"umap": True},
    "umap_min_dist": {"umap": True},
    "harmony": {"batch_key": "sample"},
    "harmony_theta": {"batch_key": "sample"},
}


def keys(**given):
    settings = Settings.stored(vars(Settings()) | given)
    stages = graph.upstream(graph.STAGES.values(), settings)
    return Planner(open_storage("nowhere"), "input", settings).plan(stages).folders


def other_value(setting):
    candidates = [
        0.7,
        0.2,
        3,
        4,
        1,
        True,
        False,
        "random",
        "atlas",
        "remove",
        *setting.allowed.replace(",", "").split(),
    ]
    for candidate in candidates:
        try:
            value = setting.convert(candidate)
        except cellsne.InputError:
            continue
        if value != setting.default:
            return value
    raise AssertionError(setting.name)


def test_every_setting_of_a_result_is_read_by_a_stage():
    unread = {name for name in Settings().of_results() if not graph.readers_of(name)}
    assert {GROUPS[DECLARED[name].group] for name in unread} == {"Report"}


@pytest.mark.parametrize(
    "name", [n for n, s in DECLARED.items() if not s.declaration.path or n == "init"]
)
def test_a_setting_changes_the_keys_of_its_readers_and_of_what_reads_them(name):
    given = ACTIVE_WITH.get(name, {})
    ours, theirs = keys(**given), keys(**given | {name: other_value(DECLARED[name])})
    readers = {stage for stage in graph.readers_of(name) if stage.name in {*ours, *theirs}}
    assert readers or not graph.readers_of(name)
    changed = set(readers)
    for stage in graph.STAGES.values():
        if stage.name in ours.keys() & theirs.keys():
            changed |= {stage} if changed.intersection(stage.reads) else set()
            assert (ours[stage.name] != theirs[stage.name]) == (stage in changed), stage.name


@pytest.mark.parametrize(
    ("given", "unread"),
    [
        ({}, {"cofactor": 9.0, "scale_max": 3.0, "harmony_theta": 1.0, "harmony": False}),
        ({"transform": "arcsinh"}, {"target_sum": 5.0}),
        ({"gene_list": ("CD3E",)}, {"n_genes": 7, "gene_method": "seurat_v3"}),
        ({"use_rep": "X_pca"}, {"n_genes": 7, "scale": True, "min_cells": 9, "target_sum": 5.0}),
        ({"neighbors_method": "exact"}, {"recall": 0.7}),
    ],
)
def test_a_setting_that_is_not_read_changes_no_key(given, unread):
    assert keys(**given, **unread) == keys(**given)


def test_the_keys_of_a_default_run_are_those_that_stored_runs_have():
    """A new setting must leave them alone. Only a stage's new version may change them."""
    assert keys(**EARLIER_DEFAULTS)["embed"] == "embed-77ec0fb94fd5f2af"


def test_the_classic_preset_finds_the_map_of_the_classic_schedule():
    assert (
        keys(**vars(Settings(preset="classic")))
        == keys(**vars(Settings(schedule="classic")))
        != keys()
    )


def test_a_side_file_joins_the_key_by_content_and_not_by_name(tmp_path):
    def key(name, text):
        (tmp_path / name).write_text(text)
        return keys(gene_list=str(tmp_path / name))["pca"]

    assert key("a.txt", "CD3E\n") == key("b.txt", "CD3E\n") != key("a.txt", "CD19\n")
