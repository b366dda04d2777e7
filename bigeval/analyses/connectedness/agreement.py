"""How closely the functions of Var(b) follow PEVMean: tables 1 to 3 of Holmes, Dodds and Lee (2017)."""

import numpy as np

from bigeval.analyses.connectedness.means import FUNCTION_2, FUNCTION_3, PEV_MEAN
from bigeval.analyses.connectedness.measures import Block
from bigeval.analyses.connectedness.network import Network
from bigeval.summary import Measures

_RESOLUTION = 1e-9  # of the largest value. Closer values tie, so that rounding cannot rank the zeros


def agreement(network: Network, own: np.ndarray) -> dict[str, int | Measures | dict[str, Measures]] | None:
    """Use only exact elements: sampled ones would agree through the noise that they share."""
    kept = np.flatnonzero((network.panel >= 0) & np.isfinite(own[network.panel]))
    if len(kept) < 3:
        return None
    groups = network.panel[kept]
    a, b = np.tril_indices(len(kept), -1)
    diagonal, between = network.diagonal[:, groups], network.panel_entries[:, kept[a], kept[b]]
    functions = {
        "function_1": (diagonal[FUNCTION_2] + own[groups], between[FUNCTION_2]),
        "function_2": (diagonal[FUNCTION_2], between[FUNCTION_2]),
        "function_3": (diagonal[FUNCTION_3], between[FUNCTION_3]),
    }
    found: dict[str, int | Measures | dict[str, Measures]] = {"groups": len(kept)}
    for name, (variances, covariances) in functions.items():
        found[name] = {
            "diagonal": _correlations(variances, diagonal[PEV_MEAN]),
            "off_diagonal": _correlations(covariances, between[PEV_MEAN]),
        }
    first, exact = (
        Block(variances[a], variances[b], covariances)
        for variances, covariances in (functions["function_1"], (diagonal[PEV_MEAN], between[PEV_MEAN]))
    )
    found["cr"] = _correlations(first.correlation, exact.correlation)
    found["ved"] = _correlations(first.difference, exact.difference)
    corrected = Block(diagonal[FUNCTION_2, a], diagonal[FUNCTION_2, b], between[FUNCTION_2]).difference
    found["ved_2"] = _regression(corrected, exact.difference)
    return found


def _correlations(x: np.ndarray, y: np.ndarray) -> Measures:
    ranks = _ranks(x), _ranks(y)
    if not all(np.ptp(ranked) for ranked in ranks):
        return {"pearson": None, "spearman": None}
    return {"pearson": float(np.corrcoef(x, y)[0, 1]), "spearman": float(np.corrcoef(*ranks)[0, 1])}


def _regression(y: np.ndarray, x: np.ndarray) -> Measures:
    if (r := _correlations(x, y)["pearson"]) is None:
        return dict.fromkeys(("intercept", "slope", "r2"))
    slope = float(r * y.std() / x.std())
    return {"intercept": float(y.mean() - slope * x.mean()), "slope": slope, "r2": r**2}


def _ranks(values: np.ndarray) -> np.ndarray:
    steps = np.round(values / (_RESOLUTION * abs(values).max() or 1.0))
    _, index, ties = np.unique(steps, return_inverse=True, return_counts=True)
    return (np.cumsum(ties) - ties / 2)[index]
