"""Effects that the data can tell apart only just, as parent groups from a breed fraction that was rounded.

The equations are then regular, and their solutions huge. The weak directions are the eigenvectors of V' C V, scaled so
that an eigenvalue is the share of the records' information on a contrast of groups that the other effects leave.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from bigeval.mme.design import NONE, Effect
from bigeval.mme.equations import Equations
from bigeval.mme.groups import GroupSpace

# A contrast is lost if this little is left of it, or if little is left and its error is wide in genetic SD.
_LOST, _LITTLE, _WIDE = 1e-6, 1e-2, 5.0
_MOST_SHOWN = 20  # weak directions, each of which takes a pass over the records
_INVOLVED = 0.2  # of the largest part of a direction


@dataclass(frozen=True)
class WeakContrast:
    traits: set[int]
    terms: list[str]  # fixed ones
    groups: list[int]
    error: float  # of the widest difference between groups, in genetic SD. A lower bound: the animals count as known
    is_level: bool  # all groups move alike, against the few unknown parents that are in none


def weak_group_contrasts(equations: Equations, deviations: np.ndarray) -> list[WeakContrast]:
    """`deviations` are the genetic SD of the inherited effects. The prior of random groups keeps them sane."""
    space = equations.groups
    if space is None or not space.references.any():
        return []
    found: list[WeakContrast] = []
    for trait in equations.dependencies.groups:
        informed = np.zeros(space.dropped.shape, bool)
        informed[:, trait.columns] = True
        informed = informed.ravel() & (space.unabsorbed > 0)
        if not informed.any():
            continue
        root = np.sqrt(space.unabsorbed[informed])
        scaled = space.matrix[np.ix_(informed, informed)] / root / root[:, None]
        shares, vectors = scipy.linalg.eigh(scaled, subset_by_value=(-1.0, _LITTLE), overwrite_a=True)
        exact = np.count_nonzero(space.dropped.ravel() & informed)
        for share, vector in zip(shares[exact:], vectors.T[exact:], strict=True):
            direction = np.zeros(len(informed))
            direction[informed] = vector / root / np.sqrt(max(share, 1e-16))
            values = space.constrained(direction).reshape(space.dropped.shape) / deviations
            error = float((values.max(axis=0, initial=0.0) - values.min(axis=0, initial=0.0)).max())
            if (share < _LOST or error > _WIDE) and len(found) < _MOST_SHOWN:
                found.append(_describe(equations, space, values * deviations, values, error))
    return found


def _describe(
    equations: Equations, space: GroupSpace, direction: np.ndarray, values: np.ndarray, error: float
) -> WeakContrast:
    effects, moved = equations.design.blocks[0].effects, equations.dependencies.response_of_fixed(direction)
    is_moved = abs(values) > _INVOLVED * abs(values).max()
    # The reference group stays at zero, and is the other side of the contrast.
    is_moved |= space.references & is_moved.any(axis=0)
    traits = {effects[column].trait for column in np.flatnonzero(is_moved.any(axis=0))}
    is_level = bool(np.ptp(values, axis=0).max() < _INVOLVED * error)
    terms = _terms_moved(equations, moved, floor=3.0)
    return WeakContrast(traits, terms, np.flatnonzero(is_moved.any(axis=1)).tolist(), error, is_level)


def weak_covariates(equations: Equations) -> list[tuple[Effect, list[str]]]:
    """Return each plain regression that other fixed terms nearly reproduce, with those terms."""
    fixed, found = equations.fixed, []
    for effect in equations.design.fixed:
        if effect.slot == NONE and effect.covariate != NONE and not fixed.dropped[effect.start]:
            unit, column = np.zeros((2, equations.fixed_size))
            unit[effect.start] = 1.0
            fixed.absorb(column, column, unit)
            if _LOST * column[effect.start] * fixed.diagonal[effect.start] > 1:
                others = [term for term in _terms_moved(equations, column) if term != effect.term.text]
                found += [(effect, others)] if others else []
    return found


def _terms_moved(equations: Equations, direction: np.ndarray, floor: float = 0.0) -> list[str]:
    """Name the terms whose part of the fitted values varies. `floor` is the least that counts, in residual SD."""
    sizes: dict[str, float] = {}
    for effect in equations.design.fixed:
        values, weights = direction[effect.equations], equations.fixed.diagonal[effect.equations]
        if effect.covariate == NONE and weights.any():
            values = values - np.average(values, weights=weights)
        sizes[effect.term.text] = max(sizes.get(effect.term.text, 0.0), float(np.sqrt(weights @ values**2)))
    return [term for term, size in sizes.items() if size > max(floor, _INVOLVED * max(sizes.values()))]
