"""Writes the tables of docs/settings.md from the declarations."""

from cellsne.cli.options import as_typed
from cellsne.engine.graph import readers_of
from cellsne.settings import DECLARED, GROUPS
from cellsne.settings.declare import flag
from tests.support.runs import PROJECT

PAGE = PROJECT / "docs/settings.md"
MARK = "<!-- The rest is written by: python -m tests.settings.settings_page -->"


def render():
    lines = [PAGE.read_text().partition(MARK)[0] + MARK]
    for group, title in GROUPS.items():
        if title == "Recorded":
            continue
        lines += ["", f"## {title}", "", "| Flag | Meaning | Values | Default | Recomputes from |"]
        lines.append("|---|---|---|---|---|")
        for name, setting in DECLARED.items():
            if setting.group is group:
                meaning, _, worded = setting.declaration.help.partition(" (default: ")
                unset = setting.default in (None, ())
                default = worded.removesuffix(")") if unset else f"`{as_typed(setting.default)}`"
                stage = next((reader.name for reader in readers_of(name)), "")
                row = [f"`{flag(name)}`", meaning, setting.allowed, default, stage]
                lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render())
