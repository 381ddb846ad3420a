"""The page's HTML, with its style, its script and its data in it."""

import base64
import html
import json
import posixpath
import re
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from string import Template
from typing import Any

from cellsne.report.packing import script_safe_json

_IMPORT = re.compile(r'\bfrom "(\.\.?/[^"]+)";$', re.MULTILINE)


def render(title: str, data: dict[str, Any], encoded: str = "") -> bytes:
    """`encoded` is more of the data, from `script_safe_json`, under other keys."""
    own = script_safe_json(data)
    assets = files("cellsne.report") / "assets"
    page = Template((assets / "page.html").read_text("utf-8")).substitute(
        title=html.escape(title),
        style=(assets / "page.css").read_text("utf-8"),
        modules=_import_map(),
        data=f"{encoded[:-1]},{own[1:]}" if encoded else own,
    )
    return page.encode(errors="replace")


@cache
def _import_map() -> str:
    """Each module as a data URL, so that they stay modules in one file and need no bundler."""
    return json.dumps({"imports": dict(_modules(files("cellsne.report") / "scripts", "cellsne"))})


def _modules(folder: Traversable, path: str) -> Iterator[tuple[str, str]]:
    """A data URL has no place, so relative imports become names in the import map."""

    def by_name(found: re.Match[str]) -> str:
        return f'from "{posixpath.normpath(posixpath.join(path, found[1]))}";'

    for file in sorted(folder.iterdir(), key=lambda file: file.name):
        name = f"{path}/{file.name}"
        if file.is_dir():
            yield from _modules(file, name)
        elif name.endswith(".js"):
            source = f"{_IMPORT.sub(by_name, file.read_text('utf-8'))}//# sourceURL={name}\n"
            yield name, f"data:text/javascript;base64,{base64.b64encode(source.encode()).decode()}"
