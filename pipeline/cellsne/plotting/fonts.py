"""Finds installed fonts for the characters that Matplotlib's own lacks, or says there are none."""

import warnings
from contextlib import suppress
from functools import cache

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.text import Text

from cellsne.errors import warn

# How the warnings begin. An SVG file leaves text to its viewer, and so needs neither.
_WARNING = "The figure cannot draw"
# From this release on, Matplotlib joins letters and writes from right to left.
_SHAPES_TEXT = (3, 11)
# Hebrew, Arabic, and the scripts of India and South-East Asia.
_NEEDS_SHAPING = range(0x0590, 0x10A0)


def quiet_fonts(format: str) -> None:
    """Within `catch_warnings`: drops Matplotlib's own warnings, and ours where they do not hold."""
    warnings.filterwarnings("ignore", "Glyph .* missing")
    if format == "svg":
        warnings.filterwarnings("ignore", _WARNING)


def fit_fonts(artist: Artist) -> None:
    """Gives each text within a figure or its axes the further fonts that it needs."""
    undrawn, unshaped = [], []
    for text in artist.findobj(Text):
        if (words := text.get_text()).isascii():
            continue
        families = list(text.get_fontfamily())
        own = _characters(font_manager.findfont(text.get_fontproperties()))
        missing = {ord(each) for each in words if each.isprintable()} - own
        while missing and (found := _best_font(frozenset(missing))):
            families += [found.name] * (found.name not in families)
            missing -= _characters(found.fname)
        text.set_fontfamily(families)
        if missing:
            undrawn.append(words)
        elif mpl.__version_info__ < _SHAPES_TEXT and any(ord(c) in _NEEDS_SHAPING for c in words):
            unshaped.append(words)
    if undrawn:
        warn(
            f"{_WARNING} {min(undrawn, key=len)!r}: no installed font has all its characters. "
            "Install one that does, such as Noto Sans for that script, or save the figure as .svg."
        )
    if unshaped:
        warn(
            f"{_WARNING} {min(unshaped, key=len)!r} rightly: this Matplotlib does not join or "
            "reorder letters. Upgrade it to 3.11, or save the figure as .svg."
        )


@cache
def _characters(file: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(file).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@cache
def _installed() -> list[font_manager.FontEntry]:
    """Upright fonts, the regular ones first. Matplotlib's list misses those installed since."""
    manager = font_manager.fontManager
    for file in sorted(set(font_manager.findSystemFonts()) - {f.fname for f in manager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(file)
    # Last Resort has a box for every character.
    fonts = (f for f in manager.ttflist if f.style == "normal" and "Last" not in f.name)
    return sorted(
        fonts,
        key=lambda f: (f.weight not in (400, "normal"), "Sans" not in f.name, f.name, f.fname),
    )


@cache
def _best_font(wanted: frozenset[int]) -> font_manager.FontEntry | None:
    best, most = None, 0
    for font in _installed():
        if (count := len(wanted & _characters(font.fname))) > most:
            best, most = font, count
            if most == len(wanted):
                break
    return best
