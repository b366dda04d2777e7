"""The change in each group's connectedness since an earlier run, matched by label."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigeval.analyses.connectedness.grouping import Grouping
from bigeval.analyses.study import Study
from bigeval.data.tables.arrays import string_array, to_mask
from bigeval.job.sections import Connectedness
from bigeval.results.reader import COUNT, FLAG, NUMBER, TEXT, read_table
from bigeval.results.summary_file import read_summary
from bigeval.summary import ConnectednessRow

GROUP_TABLE = "connectedness_groups"
_COMPARED = {"records": COUNT, "mean_r": NUMBER, "r_reference": NUMBER, "pevd_reference": NUMBER}
_READ = {"term": TEXT, "trait": TEXT, "group": TEXT, "poorly_connected": FLAG, "status": TEXT} | _COMPARED


class EarlierRun:
    def __init__(self, study: Study, settings: Connectedness) -> None:
        folder = study.path(settings.earlier or "")
        fault = partial(study.fault, "connectedness.earlier")
        summary = read_summary(folder) or {}
        files = [name for name in summary.get("files", ()) if name.startswith(f"{GROUP_TABLE}.")]
        if not files or "connectedness" not in summary:
            raise fault(f"{folder} holds no results with [connectedness]. Name the --out folder of such a run.")
        then, group = summary["connectedness"], ":".join(study.design.model.connected)
        if then["group"] != group:
            raise fault(f"that run's groups are '{then['group']}', and this one's '{group}'. Use the same for both.")
        same = {
            "threshold": settings.threshold == then["threshold"],
            "reference": {*settings.reference} == {*then["reference"]},
        }
        same["rule for poorly_connected"] = settings.is_pairwise == then.get("pairwise", True)
        for key in ("by", "recent", "max_bias_share", "max_se"):
            same[key] = getattr(settings, key) == then.get(key, Connectedness.model_fields[key].default)
        self.differences = [key for key in same if not same[key]]
        try:
            self._table = read_table(folder / files[0], _READ, may_lack=True)
        except (OSError, KeyError, pa.ArrowException) as error:
            raise fault(f"cannot read {folder / files[0]}: {error}. Run that job again, or remove this key.") from None

    def compare(self, grouping: Grouping, table: pa.Table) -> tuple[pa.Table, ConnectednessRow]:
        """Return the table with its columns of changes, which are empty for new groups, and their summary."""
        term, trait = string_array([grouping.term, grouping.trait])
        then = self._table.filter(pc.and_(pc.equal(self._table["term"], term), pc.equal(self._table["trait"], trait)))
        places = pc.index_in(grouping.labels, value_set=then["group"].combine_chunks())
        matched = then.take(places)
        for name in _COMPARED:
            table = table.append_column(f"{name}_change", pc.subtract(table[name], matched[name]))
        was, now = matched["poorly_connected"].combine_chunks(), table["poorly_connected"].combine_chunks()
        counts = {
            "new": places.null_count,
            "gone": then.num_rows - len(places) + places.null_count,
            "newly_poorly_connected": int(np.count_nonzero(to_mask(pc.and_not(now, was)))),
            "no_longer_poorly_connected": int(np.count_nonzero(to_mask(pc.and_not(was, now)))),
        }
        then_status, (connected,) = matched["status"].combine_chunks(), string_array(["connected"])
        had, has = (pc.equal(each, connected) for each in (then_status, table["status"].combine_chunks()))
        gained, lost = (grouping.labels.filter(pc.and_not(*each)).to_pylist() for each in ((has, had), (had, has)))
        table = table.append_column("was_poorly_connected", was).append_column("was_status", then_status)
        return table, {"change": counts, "gained": gained, "lost": lost}
