"""What the report says of how the input was read."""

from cellsne.core.frames import unpack_json
from cellsne.engine.stored import StoredRun


def reading_notes(run: StoredRun) -> list[str]:
    """Signs of a misread input first; then what was chosen, dropped or moved."""
    notes = [*run.kept.misreading_signs, *run.source.notes()]
    if "metadata" in run:
        facts = unpack_json(run["metadata"].table.facts)
        notes += [*facts["notes"], *facts["warnings"]]
    return list(dict.fromkeys(notes))
