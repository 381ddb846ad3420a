"""The quality stage's checks on batches that need the cells' columns, but not the map."""

from dataclasses import asdict

import numpy as np

from cellsne.core.frames import pack_json
from cellsne.core.groups import Groups
from cellsne.core.records import Record
from cellsne.quality.correction import removed_difference
from cellsne.quality.labels import read_columns
from cellsne.quality.mixing import lopsided_clusters, may_be_a_batch, names_a_condition
from cellsne.settings.inputs import as_tuple
from cellsne.stages import clusters, harmony, normalize
from cellsne.stages.columns import unnamed_obs
from cellsne.stages.contract import Results


class BatchFindings(Record):
    findings: np.ndarray  # JSON


def check(run: Results) -> BatchFindings:
    obs = unnamed_obs(run)
    columns = {name: each for name, each in read_columns(obs).items() if isinstance(each, Groups)}
    keys = as_tuple(run.settings.batch_key)
    lopsided, confounded = dict[str, object](), dict[str, object]()
    for name, groups in columns.items() if clusters.STAGE in run else ():
        if name in keys or may_be_a_batch(name):
            found = lopsided_clusters(run[clusters.STAGE].partitions[0].cluster, groups)
            lopsided |= {name: asdict(found)} if found else {}
    if harmony.STAGE in run and (effect := run[harmony.STAGE].effect):
        batches = run[normalize.STAGE].batches
        assert batches is not None
        asked = [columns[key] for key in keys if key in columns and names_a_condition(key)]
        for name, groups in columns.items():
            # What the user has asked to remove, or what is technical by its name, is no loss.
            is_unknown = not may_be_a_batch(name) and len(groups.names) < len(batches.all_sizes)
            is_asked = name in keys or any(key.determines(groups) for key in asked)
            if not is_asked and (names_a_condition(name) or is_unknown):
                fall = removed_difference(effect, batches.labels, groups)
                confounded |= {name: fall} if fall else {}
    return BatchFindings(findings=pack_json({"lopsided": lopsided, "confounded": confounded}))
