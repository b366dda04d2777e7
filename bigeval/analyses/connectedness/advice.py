"""What a group that is not safe can do, and the bias share that it would have a year later.

The forecast updates one unknown: by how much the evaluation misses the group's level. Next year's animals by link sires
and by the group's own sires are compared directly, and those by link sires have fewer of the group's genes.
"""

import numpy as np
import pyarrow as pa

from bigeval.analyses.coded_columns import name_animals
from bigeval.analyses.connectedness.grouping import Grouping
from bigeval.analyses.connectedness.outlook import Outlook, Sires
from bigeval.analyses.connectedness.pair_table import names
from bigeval.analyses.connectedness.verdict import CONNECTED, UNCONNECTED, Verdict
from bigeval.analyses.study import Study
from bigeval.data.tables.arrays import from_numpy, null_where, string_array
from bigeval.results.reader import COUNT, NUMBER, TEXT
from bigeval.results.tables import numbers_or_empty

LINK_SIRES = pa.schema(
    dict.fromkeys(("term", "trait", "group"), TEXT)
    | {"rank": COUNT, "sire": TEXT, "progeny": COUNT, "bias_share_after": NUMBER}
)
_REMEDIES = ("link-sires", "link-dams", "more-records", "parent-groups")
_SIRES, _CANDIDATES = 3, 50
_SHARES = np.arange(2, 11) / 10  # of a year's animals, by link sires
_MOSTLY = 0.7  # with more by link sires, further ones add little
_MARGIN = 0.03  # below max_bias_share
_WITHIN_GROUP = 0.8  # the share of the genetic variance that lies among the young sires of one group


def remedies(verdict: Verdict, is_safe: np.ndarray) -> pa.Array:
    (bias, _), limit, links = verdict.measures(), verdict.settings.max_bias_share, verdict.links
    chosen, is_tied = np.zeros(len(bias), np.int32), ~(verdict.sets.bias_share > limit)
    if links is not None:
        is_tied &= (links.apart < 0) & (links.share > 0) & ~(links.is_fading & (verdict.settings.by is not None))
        chosen[is_tied & (links.outlook.foreign_share >= _MOSTLY)] = _REMEDIES.index("link-dams")
    chosen[is_tied & (bias <= limit)] = _REMEDIES.index("more-records")
    chosen[~verdict.is_estimable] = _REMEDIES.index("parent-groups")
    return null_where(string_array(_REMEDIES).take(from_numpy(chosen)), is_safe)


def link_sires(study: Study, grouping: Grouping, verdict: Verdict, is_safe: np.ndarray, phenotypic: float) -> pa.Table:
    """`phenotypic` is the variance of a record within its fixed classes."""
    if verdict.links is None or is_safe.all():
        return LINK_SIRES.empty_table()
    sires, outlook, groups = verdict.links.sires, verdict.links.outlook, np.flatnonzero(~is_safe)
    within = max(phenotypic / verdict.variance - 0.25, 0.25)  # of a family of half-sibs, in genetic variances
    chosen, errors = _choose(sires, verdict, groups, within)
    count = np.count_nonzero(chosen >= 0, axis=1)
    groups, chosen, errors, count = (each[count > 0] for each in (groups, chosen, errors, count))
    each = np.ceil(np.outer(outlook.crop[groups] / count, _SHARES)).clip(1)
    each = np.minimum(each, (outlook.crop[groups] // count).clip(1)[:, None])
    after = _forecast(grouping, verdict, groups, each * count[:, None], errors.sum(axis=1) / count**2, within)

    # The fewest progeny that would do, or else the number that does most. Never fewer than a group has already.
    least = np.where(verdict.links.apart[groups] < 0, outlook.foreign_share[groups], 0.0)
    is_cut_off = verdict.sets.bias_share[groups] > verdict.settings.max_bias_share
    allowed = np.where(is_cut_off, 0.5, least - 0.05)[:, None] <= _SHARES
    enough = allowed & (after <= verdict.settings.max_bias_share - _MARGIN)
    best = np.where(enough.any(axis=1), enough.argmax(axis=1), np.where(allowed, after, np.inf).argmin(axis=1))
    if grouping.effects[0].term.kind == "maternal":  # it shows only in the daughters' progeny, years later
        best, after = np.full(len(groups), np.searchsorted(_SHARES, 0.5)), np.full(after.shape, np.nan)
    rows, ranks = np.nonzero(chosen >= 0)
    used, index = np.unique(chosen[rows, ranks], return_inverse=True)
    columns = [
        *names(grouping, len(rows)),
        grouping.labels.take(from_numpy(groups[rows])),
        from_numpy(ranks + 1),
        string_array(name_animals(study, sires.animals[used])).take(from_numpy(index)),
        from_numpy(each[rows, best[rows]].astype(np.int64)),
        numbers_or_empty(after[rows, best[rows]]),
    ]
    return pa.table(columns, schema=LINK_SIRES)


def _choose(sires: Sires, verdict: Verdict, groups: np.ndarray, within: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's link sires as places in `sires`, or -1, and the error variances of their breeding values.

    They are those that the connected groups know best, and come from outside the group and its set.
    """
    status, told = verdict.status(), sires.progeny.astype(np.float64)
    told.data /= 1 + told.data / (4 * within)  # a group tells little more after its first dozen
    trust = np.where(status == CONNECTED, 1.0, np.where(status == UNCONNECTED, 1e-4, 1e-2))
    known = trust @ told
    best = np.argsort(-known, kind="stable")[:_CANDIDATES]
    circle = np.where(verdict.sets.number >= 0, len(status) + verdict.sets.number, np.arange(len(status)))
    homes = np.where(sires.homes[best] >= 0, circle[sires.homes[best].clip(0)], -1)
    allowed = homes != circle[groups, None]
    first = np.argsort(~allowed, axis=1, kind="stable")[:, :_SIRES]
    is_found = np.take_along_axis(allowed, first, axis=1)
    # Each other group that follows the advice tells about as much of a sire as one more of his progeny would.
    errors = 4 * within / (4 * within + told[:, best].sum(axis=0) + len(groups) - 1)
    return np.where(is_found, best[first], -1), errors[first] * is_found


def _forecast(
    grouping: Grouping, verdict: Verdict, groups: np.ndarray, progeny: np.ndarray, of_links: np.ndarray, within: float
) -> np.ndarray:
    """Return the bias share after a year with so many `progeny` by link sires. Variances are in genetic variances."""
    assert verdict.links
    ahead = Outlook(*(each[groups, None] for each in verdict.links.outlook))
    bias, se = (each[groups, None] for each in verdict.measures())
    by_sire = 1.0 if grouping.effects[0].term.kind == "sire" else 0.5
    # Only home genes carry bias, and the error of the group's level.
    in_window = np.maximum(ahead.in_window, np.maximum(bias, 0.05))
    level, of_links = (se * np.minimum(ahead.in_sires / in_window, 2.0)) ** 2, of_links[:, None]
    of_home = _WITHIN_GROUP * max(1 - 1 / (within + 0.25), 0.1) / ahead.home_sires
    crop = np.maximum(ahead.crop, progeny)
    with np.errstate(divide="ignore"):
        total = level + of_home + of_links + 4 * within * (1 / progeny + 1 / (crop - progeny))
    left, share = 1 - level / total, progeny / crop
    by_sires = ahead.in_sires * ((1 - share) * (left - of_home / total) + share * of_links / total)
    new = (1 - by_sire) * left * ahead.in_dams + by_sire * by_sires
    return bias / in_window * (ahead.staying * ahead.in_staying * left + crop * new) / (ahead.staying + crop)
