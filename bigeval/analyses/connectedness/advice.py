"""What a group that is not safe can do, and the bias share that it would have a year later.

The forecast updates one unknown: by how much the evaluation misses the group's level. Next year's animals by link sires
and by the group's own sires are compared directly, and those by link sires have fewer of the group's genes. A set with
too high a share is forecast as one large group, and each member has its part of that.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bigeval.analyses.coded_columns import name_animals
from bigeval.analyses.connectedness.founders import pedigree_of
from bigeval.analyses.connectedness.grouping import Grouping
from bigeval.analyses.connectedness.outlook import Outlook, Sires, look_ahead
from bigeval.analyses.connectedness.pair_table import names
from bigeval.analyses.connectedness.progeny import read_progeny
from bigeval.analyses.connectedness.verdict import CONNECTED, UNCONNECTED, Verdict
from bigeval.analyses.study import Study
from bigeval.data.tables.arrays import from_numpy, null_where, string_array
from bigeval.mme.equations import Equations
from bigeval.results.reader import COUNT, NUMBER, TEXT
from bigeval.results.tables import numbers_or_empty

LINK_SIRES = pa.schema(
    dict.fromkeys(("term", "trait", "group"), TEXT)
    | {"rank": COUNT, "sire": TEXT, "progeny": COUNT, "bias_share_after": NUMBER, "set_bias_share_after": NUMBER}
)
_REMEDIES = ("link-sires", "link-dams", "more-records", "parent-groups")
_SIRES, _CANDIDATES = 3, 50
_SHARES = np.arange(2, 11) / 10  # of a year's animals, by link sires
_MOSTLY = 0.7  # with more by link sires, further ones add little
_MARGIN = 0.03  # below max_bias_share
_WITHIN_GROUP = 0.8  # the share of the genetic variance that lies among the young sires of one group


class Advice(NamedTuple):
    remedies: pa.Array  # for each group
    link_sires: pa.Table


def advise(study: Study, equations: Equations, grouping: Grouping, verdict: Verdict, phenotypic: float) -> Advice:
    """`phenotypic` is the variance of a record within its fixed classes."""
    links, count, groups = verdict.links, len(grouping), np.flatnonzero(~verdict.is_safe())
    if links is None or not len(groups):
        return Advice(_remedies(verdict, np.zeros(count)), LINK_SIRES.empty_table())
    progeny = read_progeny(equations, grouping.groups).within(grouping.groups, grouping.plain.combination.shape[1])
    look = partial(look_ahead, progeny, pedigree_of(equations), grouping.groups.window, links.animals)
    is_in_set = verdict.sets.bias_share > verdict.settings.max_bias_share
    homes = np.where(is_in_set, count + verdict.sets.number, np.arange(count))
    sires, together = look(homes)
    alone = look(np.arange(count))[1] if is_in_set.any() else together
    del progeny, look

    within = max(phenotypic / verdict.variance - 0.25, 0.25)  # of a family of half-sibs, in genetic variances
    chosen, errors = _choose(sires, verdict, homes[groups], within)
    has_sires = (chosen >= 0).any(axis=1)
    groups, chosen, errors = groups[has_sires], chosen[has_sires], errors[has_sires]
    used, crop = np.count_nonzero(chosen >= 0, axis=1)[:, None], alone.crop[groups, None]
    each = np.minimum(np.ceil(crop / used * _SHARES), crop // used).clip(1)
    by_sire = 1.0 if grouping.effects[0].term.kind == "sire" else 0.5
    forecast = partial(_forecast, groups, each * used, errors.sum(axis=1, keepdims=True) / used**2, within, by_sire)
    (bias, se), members = verdict.measures(), np.bincount(homes)[homes]
    of_set = np.where(is_in_set, verdict.sets.bias_share, 0.0)
    # The level of a set is seen by each of its members.
    set_after = forecast(together, of_set, np.sqrt(members * np.fmax(verdict.sets.pevd, 0.0) / verdict.variance))
    after = forecast(alone, bias - of_set / members, se) + set_after / members[groups, None]

    # The fewest progeny that would do, or else the number that does most. Never fewer than a group has already.
    worst, least = np.maximum(after, set_after), np.where(links.apart < 0, together.foreign_share, 0.0)[groups, None]
    allowed = least - 0.05 <= _SHARES
    enough = allowed & (worst <= verdict.settings.max_bias_share - _MARGIN)
    best = np.where(enough.any(axis=1), enough.argmax(axis=1), np.where(allowed, worst, np.inf).argmin(axis=1))
    set_after[~is_in_set[groups]] = np.nan
    if grouping.effects[0].term.kind == "maternal":  # it shows only in the daughters' progeny, years later
        best[:], after[:], set_after[:] = np.searchsorted(_SHARES, 0.5), np.nan, np.nan
    rows, ranks = np.nonzero(chosen >= 0)
    (named, index), at = np.unique(chosen[rows, ranks], return_inverse=True), (rows, best[rows])
    columns = [
        *names(grouping, len(rows)),
        grouping.labels.take(from_numpy(groups[rows])),
        from_numpy(ranks + 1),
        string_array(name_animals(study, sires.animals[named])).take(from_numpy(index)),
        from_numpy(each[at].astype(np.int64)),
        numbers_or_empty(after[at]),
        numbers_or_empty(set_after[at]),
    ]
    return Advice(_remedies(verdict, alone.foreign_share), pa.table(columns, schema=LINK_SIRES))


def _remedies(verdict: Verdict, foreign_share: np.ndarray) -> pa.Array:
    (bias, _), limit, links = verdict.measures(), verdict.settings.max_bias_share, verdict.links
    chosen, is_tied = np.zeros(len(bias), np.int32), ~(verdict.sets.bias_share > limit)
    if links is not None:
        is_tied &= (links.apart < 0) & (links.share > 0) & ~(links.is_fading & (verdict.settings.by is not None))
    chosen[is_tied & (foreign_share >= _MOSTLY)] = _REMEDIES.index("link-dams")
    chosen[is_tied & (bias <= limit)] = _REMEDIES.index("more-records")
    chosen[~verdict.is_estimable] = _REMEDIES.index("parent-groups")
    return null_where(string_array(_REMEDIES).take(from_numpy(chosen)), verdict.is_safe())


def _choose(sires: Sires, verdict: Verdict, homes: np.ndarray, within: float) -> tuple[np.ndarray, np.ndarray]:
    """Return link sires for each home, as places in `sires` or -1, and the error variances of their breeding values.

    They are those from other homes that the connected groups know best.
    """
    status, told = verdict.status(), sires.progeny.astype(np.float64)
    told.data /= 1 + told.data / (4 * within)  # a group tells little more after its first dozen
    trust = np.where(status == CONNECTED, 1.0, np.where(status == UNCONNECTED, 1e-4, 1e-2))
    best = np.argsort(-(trust @ told), kind="stable")[:_CANDIDATES]
    allowed = sires.homes[best] != homes[:, None]
    first = np.argsort(~allowed, axis=1, kind="stable")[:, :_SIRES]
    is_found = np.take_along_axis(allowed, first, axis=1)
    # Each other group that follows the advice tells about as much of a sire as one more of his progeny would.
    errors = 4 * within / (4 * within + told[:, best].sum(axis=0) + len(homes) - 1)
    return np.where(is_found, best[first], -1), errors[first] * is_found


def _forecast(
    groups: np.ndarray,
    progeny: np.ndarray,
    of_links: np.ndarray,
    within: float,
    by_sire: float,
    outlook: Outlook,
    bias: np.ndarray,
    se: np.ndarray,
) -> np.ndarray:
    """Return these groups' bias shares after a year with so many `progeny` by link sires.

    Variances are in genetic variances. `of_links` is that of the link sires' mean error, and `by_sire` the share of an
    animal's term that its sire gives.
    """
    ahead, bias = Outlook(*(each[groups, None] for each in outlook)), bias[groups, None]
    # Only home genes carry bias, and the error of the group's level.
    in_window = np.maximum(ahead.in_window, np.maximum(bias, 0.05))
    level = (se[groups, None] * np.minimum(ahead.in_sires / in_window, 2.0)) ** 2
    of_home = _WITHIN_GROUP * max(1 - 1 / (within + 0.25), 0.1) / ahead.home_sires  # after their own records
    crop = np.maximum(ahead.crop, progeny)
    with np.errstate(divide="ignore"):
        total = level + of_home + of_links + 4 * within * (1 / progeny + 1 / (crop - progeny))
    left, share = 1 - level / total, progeny / crop
    by_sires = ahead.in_sires * ((1 - share) * (left - of_home / total) + share * of_links / total)
    new = (1 - by_sire) * left * ahead.in_dams + by_sire * by_sires
    return bias / in_window * (ahead.staying * ahead.in_staying * left + crop * new) / (ahead.staying + crop)
