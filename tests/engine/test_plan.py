"""What is known of a run before it starts: its size, its forecast, and whether it can fit."""

import json
from dataclasses import replace

import pytest

import cellsne
from cellsne import InputError
from cellsne.engine import sizing
from cellsne.engine.driver import identify
from cellsne.engine.request import Request, as_inputs
from cellsne.engine.sizing import check_fit, glance, peek
from cellsne.settings import Settings
from cellsne.stages.contract import Size
from tests.readers.writers import WRITERS, counts
from tests.support.runs import FLAGS, STAGES

SMALL = {"min_genes": 1, "until": "pca", "n_pcs": 3}
KINDS = [
    *("h5ad csr", "h5ad csr, gzip inside", "h5ad csc", "h5ad dense", "h5ad.gz", "zarr csr"),
    *("10x v3", "loom", "mtx.gz", "mtx in tar.gz", "csv", "memory csr", "memory csc"),
]


def planned(cli, *arguments):
    done = cli("plan", *arguments, "--json")
    assert done.status == 0, done.err
    return json.loads(done.out)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_input_is_sized_and_refused_with_the_least_that_works(kind, tmp_path):
    adata, out = counts(60, 40), tmp_path / "run"
    (tmp_path / "in").mkdir()
    source = WRITERS[kind](adata, tmp_path / "in")
    size = peek(as_inputs(source), Settings(**SMALL), at_any_cost=True)
    assert (size.cells, size.input_cells, size.genes) == (60, 60, 40)
    assert size.nonzeros == pytest.approx(adata.X.nnz / 60)

    with pytest.raises(InputError, match="needs about") as refusal:
        cellsne.run(source, out, memory="100MiB", **SMALL)
    assert not out.exists()
    least = int(str(refusal.value).partition("Give --memory ")[2].partition("MiB")[0])
    assert "pca" in cellsne.run(source, out, memory=f"{least}MiB", **SMALL)


@pytest.mark.parametrize(("kind", "stages"), [("mtx", []), ("h5ad csc", []), ("csv", ["ingest"])])
def test_only_a_table_is_read_before_a_plausible_budget_is_refused(kind, stages, tmp_path):
    (tmp_path / "in").mkdir()
    source = WRITERS[kind](counts(30, 3000), tmp_path / "in")
    with pytest.raises(InputError, match="needs about"):
        cellsne.run(source, tmp_path / "run", memory="450MiB", n_genes=3000, **SMALL)
    made = [path.name.partition("-")[0] for path in tmp_path.glob("run/stages/*-*")]
    assert made == stages


def test_a_study_is_sized_from_a_few_samples_but_refused_only_from_all(tmp_path, monkeypatch):
    files = [tmp_path / f"s{number:02}.h5ad" for number in range(16)]
    for number, file in enumerate(files):
        adata = counts(20 if number % 2 else 60, 40)
        adata.obs_names = [f"{file.stem}-{name}" for name in adata.obs_names]
        adata.write_h5ad(file)
    assert glance(as_inputs(files), Settings(memory="1GiB", **SMALL), 0).input_cells == 16 * 60

    def refuse_the_estimate(size, *given):
        if size.input_cells > 8 * 80:
            raise InputError("Too many.", "Give more.")

    monkeypatch.setattr(sizing, "check_fit", refuse_the_estimate)
    request = Request.of(files, tmp_path / "run", {"memory": "1GiB", **SMALL})
    assert identify(request, 0).size.input_cells == 8 * 80


def test_a_subset_is_not_refused_for_the_cells_that_it_may_leave_out():
    atlas = Size(10**7, 10**7, 20_000, 1500, is_filtered=False)
    chosen = Settings(memory="4GiB", subset="type=B")
    check_fit(atlas, chosen, 0)
    for size, settings in (
        (atlas, Settings(memory="4GiB")),
        (replace(atlas, is_filtered=True), chosen),
    ):
        with pytest.raises(InputError, match="needs about"):
            check_fit(size, settings, 0)


def test_the_plan_is_that_of_the_run(reference, cli, tmp_path):
    plan, run = planned(cli, reference.counts, *FLAGS), cellsne.open(reference.run)
    assert [stage["name"] for stage in plan["stages"]] == ["start", *STAGES, "outputs"]
    assert plan["size"]["cells"] == pytest.approx(run["filter"].cells, rel=0.02)
    stored = sum(run.storage.sizes().values())
    assert stored / 2 < sum(stage["disk"] or 0 for stage in plan["stages"]) < 2 * stored
    least = plan["least_memory"] // 2**20
    refused = cli("run", reference.counts, *FLAGS, "--out", tmp_path, "--memory", f"{least}MiB")
    assert f"Give --memory {least + 1}MiB" in refused.err


def test_a_budget_bounds_every_stage_and_more_cores_shorten_the_run(cli):
    def seconds(plan):
        return sum(stage["seconds"] for stage in plan["stages"])

    free, bound, few = (
        planned(cli, "--cells", "1e7", *flags)
        for flags in (["--threads", 64], ["--threads", 64, "--memory", "6GiB"], ["--threads", 2])
    )
    peaks = [max(stage["memory"] for stage in plan["stages"]) for plan in (bound, free)]
    assert peaks[0] <= 6 * 2**30 < peaks[1]
    assert seconds(few) / 32 < seconds(free) < seconds(bound) < seconds(few)


def test_work_that_was_never_measured_gets_no_time(cli):
    batches = "--batch-key", "donor", "--batch-method", "harmonypy"
    shown = cli("plan", "--cells", "50,000", *batches, "--memory", "100MB").out
    assert "The total leaves out harmony" in shown
    assert "100MB would be refused" in shown


def test_a_plan_does_not_say_that_a_subset_would_be_refused(cli):
    shown = cli("plan", "--cells", "1e7", "--subset", "type=B", "--memory", "4GiB").out
    assert "or less if --subset leaves cells out" in shown
    assert "refused" not in shown


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "Give an INPUT, or --cells"),
        (["--cells", "many"], "not a whole number"),
        (["--cells", "1e12"], "not a whole number"),
        (["--cells", "nan"], "not a whole number"),
        (["absent.h5ad"], "absent.h5ad"),
    ],
)
def test_a_mistaken_plan_is_explained(cli, arguments, words):
    done = cli("plan", *arguments)
    assert done.status == 2
    assert words in done.err
