"""What each group's next year would be like if it went on as before, and the sires that it could use.

Home genes are those of a group's own founders. They stand in for q, whose yearly means would take a pass a group.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from bigeval.analyses.connectedness.progeny import Progeny
from bigeval.analyses.connectedness.window import UNDATED, Window
from bigeval.kernels.belonging import home_shares
from bigeval.relationship.pedigree import Pedigree


class Sires(NamedTuple):
    """Those with progeny in the last year."""

    animals: np.ndarray
    homes: np.ndarray  # negative for one with no record and with progeny in several homes
    progeny: scipy.sparse.csr_array  # by group, in any year


class Outlook(NamedTuple):
    """By group."""

    crop: np.ndarray  # the animals of its last year
    staying: np.ndarray  # those that will still be in the window next year
    foreign_share: np.ndarray  # of the window's animals, by sires from elsewhere
    home_sires: np.ndarray  # the effective number of the others, in its last year
    in_window: np.ndarray  # this and the rest are shares of home genes
    in_staying: np.ndarray
    in_dams: np.ndarray  # of next year
    in_sires: np.ndarray  # next year's home sires


def look_ahead(
    progeny: Progeny, pedigree: Pedigree, window: Window | None, animals: np.ndarray, homes: np.ndarray
) -> tuple[Sires, Outlook]:
    """`animals` counts them by group and year. Groups with the same number in `homes` count as one home."""
    (count, years), group, own_home = animals.shape, progeny.group, homes.astype(np.int32)[progeny.group]
    # An unknown animal picks the last element.
    home, born = np.full(pedigree.size + 1, -1, np.int32), np.full(pedigree.size + 1, UNDATED, np.int16)
    ever, genes = progeny.once(), np.ones(len(home), np.float32)
    home[progeny.animal[ever]], born[progeny.animal[ever]] = own_home[ever], progeny.year[ever]
    if is_nameless := (progeny.animal < 0).all():
        parents = np.maximum(progeny.sire, progeny.dam)
        home[parents] = own_home
        home[parents[home[parents] != own_home]] = -2
    home[-1], born[-1] = -1, UNDATED
    home_shares(pedigree.links, pedigree.groups, home, genes)

    def at_home(parents: np.ndarray) -> np.ndarray:
        return (parents < 0) | (home[parents] == own_home)

    def mean(values: np.ndarray, flags: np.ndarray, otherwise: np.ndarray | float = 0.0) -> np.ndarray:
        counts = np.bincount(group[flags], minlength=count)
        return np.where(counts, np.bincount(group[flags], values[flags], count) / np.maximum(counts, 1), otherwise)

    own, is_home_sire = genes[progeny.sire if is_nameless else progeny.animal], at_home(progeny.sire)
    own *= is_home_sire | (not is_nameless)
    by_cohort = progeny.by_year(animals.shape, own) / np.maximum(animals, 1)
    last = years - 1 - np.argmax(animals[:, ::-1] > 0, axis=1)
    is_latest = progeny.year == last[group]

    def of_successors(parents: np.ndarray) -> np.ndarray:
        """A parent that was bred at home gives way to one of the following cohort."""
        cohort = np.minimum(born[parents] + 1, last[group])
        is_bred = (born[parents] != UNDATED) & (animals[group, cohort] > 0) & (window is not None)
        return np.where(is_bred, by_cohort[group, cohort], genes[parents]) * at_home(parents)

    inside = staying = progeny.once(window.first if window else UNDATED)
    if window and window.leaves_out:
        staying = progeny.once(int(np.searchsorted(window.years, window.years[window.last] + 2 - window.length)))
    families = progeny.tally(is_latest & is_home_sire, progeny.sire, (count, len(home)))
    in_dams = mean(of_successors(progeny.dam), is_latest)
    outlook = Outlook(
        animals[np.arange(count), last],
        np.bincount(group[staying], minlength=count),
        mean(~is_home_sire, inside),
        np.maximum(families.sum(axis=1) ** 2 / np.maximum(families.power(2).sum(axis=1), 1), 1),
        mean(own, inside),
        mean(own, staying),
        in_dams,
        mean(of_successors(progeny.sire), is_latest & is_home_sire, in_dams),
    )
    in_use = np.unique(progeny.sire[(progeny.year == (window.last if window else 0)) & (progeny.sire >= 0)])
    column = np.full(len(home), -1, np.int32)
    column[in_use] = np.arange(len(in_use))
    return Sires(in_use, home[in_use], progeny.tally(ever, column[progeny.sire], (count, len(in_use)))), outlook
