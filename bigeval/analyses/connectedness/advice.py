"""What a group that is not safe can do, and the bias share that it would have a year later.

The forecast updates one unknown: by how much the evaluation misses the group's level. Next year's animals by link sires
and by the group's own sires are compared directly, and those by link sires have fewer of the group's genes.
"""

import numpy as np
import pyarrow as pa

from bigeval.analyses.coded_columns import name_animals
from bigeval.analyses.connectedness.grouping import Grouping
from bigeval.analyses.connectedness.links import Sires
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
_UNPROVEN = 0.7  # the error variance of a young sire within its group, in genetic variances


def remedies(verdict: Verdict, is_safe: np.ndarray) -> pa.Array:
    (bias, _), limit, links = verdict.measures(), verdict.settings.max_bias_share, verdict.links
    chosen, is_tied = np.zeros(len(bias), np.int32), ~(verdict.sets.bias_share > limit)
    if links is not None:
        is_tied &= (links.apart < 0) & (links.share > 0) & ~(links.is_fading & (verdict.settings.by is not None))
        chosen[is_tied & (links.sires.foreign_share >= _MOSTLY)] = _REMEDIES.index("link-dams")
    chosen[is_tied & (bias <= limit)] = _REMEDIES.index("more-records")
    chosen[~verdict.is_estimable] = _REMEDIES.index("parent-groups")
    return null_where(string_array(_REMEDIES).take(from_numpy(chosen)), is_safe)


def link_sires(study: Study, grouping: Grouping, verdict: Verdict, is_safe: np.ndarray, phenotypic: float) -> pa.Table:
    """`phenotypic` is the variance of a record within its fixed classes."""
    if verdict.links is None or is_safe.all():
        return LINK_SIRES.empty_table()
    sires, groups = verdict.links.sires, np.flatnonzero(~is_safe)
    within = max(phenotypic / verdict.variance - 0.25, 0.25)  # of a family of half-sibs, in genetic variances
    chosen, errors = _choose(sires, verdict, groups, within)
    count = np.count_nonzero(chosen >= 0, axis=1)
    groups, chosen, errors, count = (each[count > 0] for each in (groups, chosen, errors, count))
    each = np.ceil(np.outer(sires.crop[groups] / count, _SHARES)).clip(1)
    each = np.minimum(each, (sires.crop[groups] // count).clip(1)[:, None])
    after = _forecast(grouping, verdict, groups, each * count[:, None], errors.sum(axis=1) / count**2, within)

    # The fewest progeny that would do, or else the number that does most. Never fewer than a group has already.
    least = np.where(verdict.links.apart[groups] < 0, sires.foreign_share[groups], 0.0)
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
        string_array(name_animals(study, sires.in_use[used])).take(from_numpy(index)),
        from_numpy(each[rows, best[rows]].astype(np.int64)),
        numbers_or_empty(after[rows, best[rows]]),
    ]
    return pa.table(columns, schema=LINK_SIRES)


def _choose(sires: Sires, verdict: Verdict, groups: np.ndarray, within: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's link sires as places in `in_use`, or -1, and the error variances of their breeding values.

    They are those that the connected groups know best, and come from outside the group and its set.
    """
    status, told = verdict.status(), sires.progeny.astype(np.float64)
    told.data /= 1 + told.data / (4 * within)  # a group tells little more after its first dozen
    trust = np.where(status == CONNECTED, 1.0, np.where(status == UNCONNECTED, 1e-4, 1e-2))
    known = trust @ told
    best = np.argsort(-known, kind="stable")[:_CANDIDATES]
    circle = np.where(verdict.sets.number >= 0, len(status) + verdict.sets.number, np.arange(len(status)))
    users = sires.progeny[:, best].toarray()
    homes = np.where(sires.homes[best] >= 0, sires.homes[best], users.argmax(axis=0))
    is_theirs = (sires.homes[best] >= 0) | (np.count_nonzero(users, axis=0) == 1)
    allowed = ~(is_theirs & (circle[homes] == circle[groups, None]))
    first = np.argsort(~allowed, axis=1, kind="stable")[:, :_SIRES]
    is_found = np.take_along_axis(allowed, first, axis=1)
    errors = 4 * within / (4 * within + told[:, best].sum(axis=0))
    return np.where(is_found, best[first], -1), errors[first] * is_found


def _forecast(
    grouping: Grouping, verdict: Verdict, groups: np.ndarray, progeny: np.ndarray, of_links: np.ndarray, within: float
) -> np.ndarray:
    """Return the bias share after a year with so many `progeny` by link sires. Variances are in genetic variances."""
    assert verdict.links
    sires, (bias, se) = verdict.links.sires, verdict.measures()
    bias, variance, crop, staying, foreign, home_sires = (
        each[groups, None] for each in (bias, se**2, sires.crop, sires.staying, sires.foreign_share, sires.home_sires)
    )
    by_sire = 1.0 if grouping.effects[0].term.kind == "sire" else 0.5
    # The group's own parents carry all of the window's bias, since link sires carry none.
    ratio = 1 / np.maximum(1 - by_sire * foreign, np.clip(bias, 0.5, 1.0))
    level, of_home, of_links = variance * ratio**2, _UNPROVEN / home_sires, of_links[:, None]
    crop = np.maximum(crop, progeny)
    with np.errstate(divide="ignore"):
        total = level + of_home + of_links + 4 * within * (1 / progeny + 1 / (crop - progeny))
    left, share = 1 - level / total, progeny / crop
    by_sires = (1 - share) * (left - of_home / total) + share * of_links / total
    new = bias * ratio * ((1 - by_sire) * left + by_sire * by_sires)
    return (staying * bias * left + crop * new) / (staying + crop)
