"""How two runs' values agree, by year of birth and kind of animal."""

import numpy as np

from bigeval.analyses.changes.reasons import KINDS
from bigeval.data.store.dataset import CHUNK
from bigeval.summary import Agreement, finite

ALL = "all"


def agreement(
    now: np.ndarray, then: np.ndarray, kinds: np.ndarray, genotyped: np.ndarray, years: np.ndarray, count: int
) -> dict[tuple[str, int | None], Agreement]:
    """`years` are places below `count`, or `count` for none. The key None stands for all years."""
    sums, centre = (
        np.zeros((6, 2 * len(KINDS) * (count + 1))),
        np.nanmean(np.append(then[:: 1 + len(then) // CHUNK], 0.0)),
    )
    for some in (slice(start, start + CHUNK) for start in range(0, len(now), CHUNK)):
        common = ~np.isnan(then[some])
        cells = ((years[some].astype(np.intp) * len(KINDS) + kinds[some]) * 2 + genotyped[some])[common]
        old, change = then[some][common] - centre, (now[some] - then[some])[common]
        for row, values in zip(sums, (None, old, change, old * old, old * change, change * change), strict=True):
            row += np.bincount(cells, values, len(row))
    cube = sums.reshape(6, count + 1, len(KINDS), 2)
    by_kind = {ALL: cube.sum(axis=(2, 3))} | {kind: cube[:, :, at].sum(axis=2) for at, kind in enumerate(KINDS)}
    by_kind["genotyped"] = cube[..., 1].sum(axis=2)
    return {
        (kind, year): _described(own)
        for kind, by_year in by_kind.items()
        for year, own in [(None, by_year.sum(axis=1)), *enumerate(by_year.T[:count])]
        if own[0]
    }


def _described(sums: np.ndarray) -> Agreement:
    _, old, change, old_old, old_change, change_change = sums / sums[0]
    of_old, between, of_change = old_old - old**2, old_change - old * change, max(change_change - change**2, 0.0)
    of_old, of_new = of_old if of_old > 1e-12 * old_old else np.nan, of_old + 2 * between + of_change
    return Agreement(
        animals=int(sums[0]),
        correlation=finite(np.clip((of_old + between) / np.sqrt(of_old * of_new), -1, 1) if of_new > 0 else np.nan),
        slope=finite(1 + between / of_old),
        shift=float(change),
        sd_change=float(np.sqrt(of_change)),
    )
