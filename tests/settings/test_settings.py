import argparse
import re
from pathlib import Path

import numpy as np
import pytest

from cellsne import InputError
from cellsne.cli.options import RUN_GROUPS, add_settings, given_settings
from cellsne.engine.request import Request
from cellsne.engine.settings_file import read_settings
from cellsne.settings import Settings
from cellsne.settings.execution import parse_size
from tests.settings.settings_page import PAGE, render
from tests.support.runs import PROJECT

pytestmark = pytest.mark.quick


def from_flags(text):
    parser = argparse.ArgumentParser()
    add_settings(parser, groups=RUN_GROUPS)
    return Settings(**given_settings(parser.parse_args(text.split())))


def test_a_flag_a_key_and_a_keyword_mean_the_same(tmp_path):
    file = tmp_path / "settings.toml"
    file.write_text("n_pcs = 20\n[map]\nperplexity = [30, 200]\ngains = false\nn-iter = 'auto'\n")
    expected = Settings(n_pcs=20, perplexity=(30.0, 200.0), gains=False, n_iter="auto")
    assert Settings(**read_settings(file)) == expected
    assert from_flags("--n-pcs 20 --perplexity 30 200 --no-gains --n-iter auto") == expected
    assert from_flags("--n-pcs=20 --perplexity 30,200 --no-gains --n-iter AUTO") == expected


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("perplexity", np.int64(30), 30.0),
        ("perplexity", [30], 30.0),
        ("perplexity", np.array([30, 200]), (30.0, 200.0)),
        ("n_genes", 2e3, 2000),
        ("scale", np.True_, True),
        ("gene_list", Path("genes.txt"), "genes.txt"),
        ("gene_list", ["NA", "001"], ("NA", "001")),
        ("layer", "none", "none"),
        ("max_mito", "none", None),
        ("method", "Barnes-Hut", "barnes_hut"),
    ],
)
def test_values_take_one_spelling(name, given, expected):
    assert repr(getattr(Settings.of({name: given}), name)) == repr(expected)


@pytest.mark.parametrize(
    "given",
    [
        {"perplexity": float("nan")},
        {"perplexity": [30, 0]},
        {"n_genes": 2.5},
        {"n_genes": True},
        {"n_genes": 10**400},
        {"seed": -1},
        {"scale": 2},
        {"layer": 3},
        {"walltime": "4h"},
    ],
    ids=lambda given: str(given)[:30],
)
def test_an_impossible_value_is_refused_by_name(given):
    with pytest.raises(InputError, match="--" + next(iter(given)).replace("_", "-")):
        Settings.of(given)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean perplexity"):
        Settings.of({"perplexty": 5})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_people_save_it_gives_the_clean_files_settings(tmp_path, encoding):
    text = (
        "# réglages\r\n\r\nPerplexity = 5\r\nBATCH-KEY = 'échantillon'\r\nwalltime = 01:30:00\r\n"
    )
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    expected = {"perplexity": 5.0, "batch_key": "échantillon", "walltime": "01:30:00"}
    assert read_settings(tmp_path / "s.toml") == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [("layer = counts", "line 1"), ("seed = 1\n[map]\nSeed = 2", "twice"), ("sead = 1", "seed")],
)
def test_a_mistake_in_a_file_names_the_file(tmp_path, text, expected):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=rf"(?s)s\.toml.*{expected}"):
        read_settings(tmp_path / "s.toml")


def test_keywords_win_over_the_file_whose_paths_are_its_own(reference, tmp_path):
    (tmp_path / "genes.txt").write_text("A\n")
    (tmp_path / "s.toml").write_text("seed = 1\nn_pcs = 5\ngene_list = 'genes.txt'\n")
    given = Request.of(
        reference.counts, tmp_path / "run", {"seed": 2}, tmp_path / "s.toml"
    ).settings
    assert (given.seed, given.n_pcs, given.gene_list) == (2, 5, str(tmp_path / "genes.txt"))


def test_sizes_follow_their_units():
    sizes = [parse_size(text, "memory") for text in ("2GB", "2 GiB", "2g", ".5MiB")]
    assert sizes == [2 * 10**9, 2**31, 2**31, 2**19]


def test_the_settings_page_is_current():
    assert PAGE.read_text() == render(), "run: python -m tests.settings.settings_page"


@pytest.mark.parametrize("file", sorted(PROJECT.glob("workflows/**/*.toml")), ids=lambda f: f.name)
def test_workflow_files_are_valid_with_every_suggestion_switched_on(file, tmp_path):
    (tmp_path / file.name).write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", file.read_text()))
    assert read_settings(tmp_path / file.name).keys() >= read_settings(file).keys()
    assert Settings(**read_settings(file))
