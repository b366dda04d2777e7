"""What an animal has from its parents, and passes up to them: a row of P, and of P'.

Parents precede their progeny, and -1 is an unknown parent. inv(A) = (I - P)' inv(D) (I - P), where P holds
1/2 for the sire and `share` for the dam, and `precision` is the diagonal of inv(D): zero for a fixed group.
"""

import numpy as np

from bigeval.kernels.jit import inline

Links = tuple[np.ndarray, np.ndarray, float, np.ndarray]  # sire, dam, share and precision


@inline
def parent_average(x: np.ndarray, sire: int, dam: int, share: float) -> float:
    total = 0.0
    if sire >= 0:
        total += 0.5 * x[np.uint32(sire)]
    if dam >= 0:
        total += share * x[np.uint32(dam)]
    return total


@inline
def pass_up(x: np.ndarray, sire: int, dam: int, share: float, value: float) -> None:
    if sire >= 0:
        x[np.uint32(sire)] += 0.5 * value
    if dam >= 0:
        x[np.uint32(dam)] += share * value


@inline
def column_average(x: np.ndarray, sire: int, dam: int, share: float, a: int) -> float:
    total = 0.0
    if sire >= 0:
        total += 0.5 * x[np.uint32(sire), a]
    if dam >= 0:
        total += share * x[np.uint32(dam), a]
    return total


@inline
def pass_up_column(x: np.ndarray, sire: int, dam: int, share: float, a: int, value: float) -> None:
    if sire >= 0:
        x[np.uint32(sire), a] += 0.5 * value
    if dam >= 0:
        x[np.uint32(dam), a] += share * value
