"""FCS files as the standard defines them, and as instruments really write them."""

import gzip

import numpy as np
import pytest

from cellsne.cli.main import main
from cellsne.engine.stored import is_input_of
from cellsne.errors import InputError
from cellsne.readers.fingerprint import fingerprint
from cellsne.readers.formats.fcs_text import parse_keywords
from cellsne.settings import Settings
from tests.readers.writers import read, remarks, whole

EVENTS = np.random.default_rng(0).integers(1, 1024, (50, 3))


def fcs(events=EVENTS, types="F32 F32 F32", order="big", end_error=0, **keywords):
    """Each type is a letter and its bits. A keyword that is None is left out."""
    kinds = [(kind[0], int(kind[1:]) // 8) for kind in types.split()]

    def stored(value, letter, size):
        if letter == "I":
            return int(value).to_bytes(size, order)
        return np.array(value, f"{'>' if order == 'big' else '<'}f{size}").tobytes()

    data = b"".join(stored(v, *k) for row in events for v, k in zip(row, kinds, strict=True))
    end = 1023 + len(data) + end_error
    words = {"BYTEORD": "4,3,2,1" if order == "big" else "1,2,3,4", "DATATYPE": kinds[0][0]}
    words |= {"MODE": "L", "NEXTDATA": 0, "TOT": len(events), "PAR": len(kinds)}
    words |= {"BEGINDATA": 1024, "ENDDATA": end}
    for n, (letter, size) in enumerate(kinds, 1):
        words |= {f"P{n}N": f"FL{n}", f"P{n}B": 8 * size, f"P{n}E": "0,0", f"P{n}R": 1024}
        words |= {f"P{n}DATATYPE": letter} if letter != kinds[0][0] else {}
    text = "/" + "".join(f"${k}/{v}/" for k, v in (words | keywords).items() if v is not None)
    offsets = (58, 57 + len(text), 1024, end, 0, 0)
    return ("FCS3.1    " + "".join(f"{n:>8}" for n in offsets) + text).ljust(1024).encode() + data


@pytest.fixture
def opened(tmp_path):
    def of(content, **settings):
        (tmp_path / "a.fcs").write_bytes(content)
        return read(tmp_path / "a.fcs", **settings)

    return of


@pytest.mark.second_set
@pytest.mark.parametrize("order", ["big", "little"])
@pytest.mark.parametrize(
    "layout",
    [
        {"types": "D64 D64 D64"},
        {"types": "I24 I24 I24"},
        {"types": "I16 I32 I64"},
        {"types": "F32 I32 D64"},
        {"end_error": 1},
        {"end_error": -1},
        {"end_error": -100},
        {"P2S": "", "P3S": ""},
        {"MODE": None, "NEXTDATA": None, "P1E": None},
        {"TOT": None, "BEGINDATA": None, "ENDDATA": None},
        {"BEGINDATA": 900},
        {"P1E": "4,1", "P2E": "4.5,0.1", "P2G": 8},
        {"SPILLOVER": "2,FL1,FL2,1,0,0,1.0"},
    ],
    ids=str,
)
def test_every_layout_gives_the_same_events_and_no_warning(opened, order, layout):
    content = fcs(order=order, **layout)
    source = opened(content)
    np.testing.assert_array_equal(whole(source), EVENTS)
    assert (source.var().index.tolist(), remarks(source)) == (["FL1", "FL2", "FL3"], "")
    if "end_error" not in layout:
        np.testing.assert_array_equal(whole(opened(gzip.compress(content))), EVENTS)


def test_amplifiers_masks_and_time_are_as_flowio_has_them(opened, tmp_path):
    flowio = pytest.importorskip("flowio")
    flagged = np.column_stack([EVENTS + 2**12, np.arange(50)])
    keywords = {"P1E": "4,0", "P2E": "2.5,0.1", "P3G": 2.5, "P4N": "Time", "TIMESTEP": 0.01}
    source = opened(fcs(flagged, "I16 I16 I16 I16", **keywords))
    expected = flowio.FlowData(str(tmp_path / "a.fcs")).as_array()
    np.testing.assert_array_equal(whole(source), expected[:, :3].astype(np.float32))
    np.testing.assert_array_equal(source.obs()["Time"], expected[:, 3])


@pytest.mark.parametrize(
    "clock", [{"P2N": "TIME_MSW"}, {"P2N": "HDR-T"}, {"P2N": "Event #"}, {"P2TYPE": "Time"}]
)
def test_files_give_their_markers_without_their_clocks(tmp_path, clock):
    for name in "ab":
        (tmp_path / f"{name}.fcs").write_bytes(fcs(EVENTS - 9, P1N="Timer", P3S="CD4", **clock))
    source = read(tmp_path)
    assert source.var().index.tolist() == ["Timer", "CD4"]
    np.testing.assert_array_equal(whole(source), np.tile(EVENTS[:, ::2] - 9, (2, 1)))
    np.testing.assert_array_equal(source.obs()[clock.get("P2N", "FL2")][:50], EVENTS[:, 1] - 9)
    assert "left out the channels" in remarks(source)
    assert "--transform arcsinh" in str(source.not_counts())
    assert read(tmp_path, annotations="Timer").shape == (100, 1)


def test_a_spillover_matrix_gets_a_warning(opened):
    assert "spillover" in remarks(opened(fcs(SPILLOVER="2,FL1,FL2,1,0.2,0,1")))


def test_a_delimiter_may_be_doubled_stray_or_missing_at_the_end():
    text = b"/$FIL///a//b/$P1S//$P2S/CD4/CD8/P2S/own/$p3s/\xb5m///$TOT/ 5"
    expected = {"FIL": "/a/b", "P1S": "", "P3S": "µm/", "TOT": "5"}
    assert parse_keywords(text).items() >= expected.items()
    assert parse_keywords(b"/$P2S/CD4/CD8/$P2B/16/") == {"P2S": "CD4/CD8", "P2B": "16"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (fcs()[:-9], "is truncated"),
        (fcs()[:100], "is truncated"),
        (fcs(TOT=80), "declares 80 events"),
        (fcs(TOT=0), "0 cells"),
        (fcs(P2B=None), r"lacks the keyword \$P2B"),
        (fcs(P2B=10), "in 10 bits"),
        (fcs(MODE="U"), "histograms"),
        (fcs(BYTEORD="3,4,1,2"), "byte order"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_decoded_is_refused(opened, content, message):
    with pytest.raises(InputError, match=message):
        opened(content)


def test_a_folder_of_release_0_3_knows_its_file_but_does_not_reuse_what_it_read(tmp_path):
    (tmp_path / "a.fcs").write_bytes(fcs())
    inputs, settings = (str(tmp_path / "a.fcs"),), Settings()
    recorded = fingerprint(inputs, settings, with_revisions=False)
    assert is_input_of({"cellsne_format": 2, "fingerprint": recorded}, inputs, settings)
    assert fingerprint(inputs, settings) != recorded


def test_messages_speak_of_markers(tmp_path, capsys):
    for name, stain in {"a": "CD4", "b": "CD8"}.items():
        (tmp_path / f"{name}.fcs").write_bytes(fcs(EVENTS / 7 + len(stain) * ord(name), P3S=stain))
    words = [
        "run",
        *map(str, tmp_path.glob("*.fcs")),
        "--out",
        str(tmp_path / "run"),
        "--until",
        "filter",
    ]
    assert main(words) == 2
    assert main([*words, "--transform", "arcsinh"]) == 0
    said = "".join(capsys.readouterr()).replace(str(tmp_path), "")
    assert "intensities, not counts" in said
    assert "with markers matched by name" in said
    assert "gene" not in said
