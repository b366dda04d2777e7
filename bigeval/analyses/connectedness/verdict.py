"""The status of each group. docs/connectedness.md gives the rule and its reasons."""

from dataclasses import dataclass

import numpy as np

from bigeval.analyses.connectedness.links import Links
from bigeval.analyses.connectedness.means import MISSED, PEV_MEAN
from bigeval.analyses.connectedness.network import SURE, Network, main_label, numbered
from bigeval.analyses.connectedness.probing import SOLVER_ERROR
from bigeval.analyses.connectedness.reference import Reference
from bigeval.analyses.connectedness.set_shares import Sets
from bigeval.job.sections import Connectedness

CONNECTED, WEAK, UNCONNECTED = range(3)
STATUSES = ("connected", "weak", "unconnected")
CUT_OFF = 0.9  # a bias share


@dataclass(frozen=True)
class Verdict:
    """It reads the network as that stands, so each further solve sharpens it."""

    settings: Connectedness
    network: Network
    reference: Reference
    variance: float  # the genetic one
    is_estimable: np.ndarray
    links: Links | None  # with a pedigree
    sets: Sets

    def measures(self, errors: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Return `bias_share` and `se_reference`, worse by so many standard errors."""
        diagonal = self.network.diagonal + errors * self.network.errors
        se = np.sqrt(self.reference.block(diagonal, PEV_MEAN).difference / self.variance)
        return self.reference.share(diagonal, MISSED), se

    def status(self, errors: float = 0.0, allowance: float = 0.0) -> np.ndarray:
        """A NaN passes every limit: a sole reference group has no contrast, and most groups are in no set."""
        (bias, se), settings = self.measures(errors), self.settings
        bias = np.fmax(bias + allowance, self.sets.bias_share)
        is_weak = (bias > settings.max_bias_share) | (se * (1 + allowance) > settings.max_se)
        if self.links is not None:
            is_weak |= (self.links.share == 0) | (self.links.apart >= 0)
        return np.where((bias > CUT_OFF) | ~self.is_estimable, UNCONNECTED, np.where(is_weak, WEAK, CONNECTED))

    def in_doubt(self) -> np.ndarray:
        """Return the groups that lie too near a limit for their errors."""
        differs = self.status(SURE, SOLVER_ERROR) != self.status(-SURE, -SOLVER_ERROR)
        return np.flatnonzero(differs & ~self.network.solved)

    def at_risk(self) -> np.ndarray | None:
        """It takes years and parents to tell."""
        if self.links is None or self.settings.by is None:
            return None
        return self.links.is_fading & (self.status() == CONNECTED)

    def is_safe(self) -> np.ndarray:
        at_risk = self.at_risk()
        return (self.status() == CONNECTED) & (True if at_risk is None else ~at_risk)

    def clusters(self) -> np.ndarray:
        """Number the main set 1, and then each set or single group that is cut off."""
        count, records = len(self.is_estimable), self.network.records
        labels = np.where(self.status() == UNCONNECTED, 1 + np.arange(count), 0)
        labels = np.where(self.sets.bias_share > CUT_OFF, 1 + count + self.sets.number, labels)
        return numbered(labels, records, 0 if 0 in labels else main_label(labels, records, self.reference.members))
