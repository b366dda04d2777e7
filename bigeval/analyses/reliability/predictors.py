"""What tells how the approximation errs for a level: some numbers that the sweeps leave."""

import numpy as np

from bigeval.analyses.reliability.approximation import Approximation

OF_KIND = 4  # the first predictors have coefficients for each kind of animal
_UNINFORMED = 0.05  # the error of the approximation vanishes with a reliability below about this
_LEAST_DOUBT = 0.01
# Parents err more than the others, by these factors of variance in simulations. Samples alone say little of it.
_OF_KINDS = np.array([5, 3, 1, 1, 1] * 2, np.float32)

Rows = np.ndarray | slice


class Predictors:
    """Of one column. `rows` count the levels."""

    def __init__(self, found: Approximation, column: int) -> None:
        self._found, self._levels = found, slice(found.loops.pedigree.groups if found.loops else 0, None)
        self._errors = np.ascontiguousarray(found.errors[:, column])
        self._others = [each[self._levels, column] for each in found.others]
        self._loops = loops = found.loops if column in found.genetic else None
        if loops:
            parents = (loops.of_parent(each, self._errors) for each in (loops.pedigree.sire, loops.pedigree.dam))
            self._means = [loops.missed_in_homes, *map(loops.means, parents), loops.means(self._errors)]

    def reliability(self, rows: Rows) -> np.ndarray:
        return 1 - self._errors[self._levels][rows]

    def doubt(self, rows: Rows) -> np.ndarray:
        """Return a number that grows with the likely error: the sizes of the approximation's own corrections."""
        q = self._errors[self._levels][rows]
        doubt = np.full(len(q), _LEAST_DOUBT, np.float32)
        if self._others:
            doubt += abs(self._others[-1][rows] - self._others[-2][rows])
        if self._loops:
            doubt += self._loops.missed[self._levels][rows] * q**2
        return doubt

    def of(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictors, a row for each, and the scale of what they leave."""
        r, loops, levels, found = self.reliability(rows), self._loops, self._levels, self._found
        q, informed = 1 - r, r / (r + _UNINFORMED)
        columns = [informed, r, r * q]
        if self._others:
            columns.append(self._others[-2][rows] - self._others[-1][rows])  # what the cut does
        if loops:
            missed, homes = loops.missed[levels][rows], loops.homes[levels][rows]
            parents = loops.pedigree.sire[levels][rows], loops.pedigree.dam[levels][rows]
            sire, dam = (loops.of_parent(each, self._errors) for each in parents)
            own = zip(self._means, (missed, sire, dam, q), strict=True)
            around = [np.where(homes > 0, means[homes], values) for means, values in own]
            columns += [missed * informed * each for each in (q, q * q, sire * dam)]
            columns += [r * each for each in (sire, dam, *around, around[0] * around[1])]
            columns += [r * (homes > 0) / loops.sizes[homes], r * found.depths[levels][rows]]
            if len(self._others) > 2:
                gain = self._others[0][rows] - q  # from the genotypes
                columns += [gain, gain * q]
        variance = self.doubt(rows) * _OF_KINDS[found.kinds[rows]] if found.loops else self.doubt(rows)
        return np.array(columns, np.float32), informed * np.sqrt(variance)
