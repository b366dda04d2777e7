"""Published answers from examples that are small and free enough to stand here, so that they need no other files."""

import numpy as np
import pandas as pd
import pytest

import bigeval

# Davies and Goldsmith (1972), as the MIT-licensed MixedModels.jl distributes it: yields from six batches.
DYESTUFF = [
    [1545, 1440, 1440, 1520, 1580],
    [1540, 1555, 1490, 1560, 1495],
    [1595, 1550, 1605, 1510, 1560],
    [1445, 1440, 1595, 1465, 1545],
    [1595, 1630, 1515, 1635, 1625],
    [1520, 1455, 1450, 1480, 1445],
]


@pytest.mark.parametrize("engine", ["direct", "iterative"])
def test_dyestuff_agrees_with_lme4(engine):
    """The expected values are those of lmer(Yield ~ 1 + (1 | Batch), Dyestuff), its summary and its ranef."""
    records = pd.DataFrame({"batch": np.repeat(list("ABCDEF"), 5), "y": np.ravel(DYESTUFF)})
    job = {"data": {"records": records}, "traits": {"y": "iid(batch)"}, "solver": {"method": engine}}
    results = bigeval.run(job | {"reml": {"method": "exact"}, "reliability": {"method": "exact"}})
    variances, effects = results.summary["variances"], results.effects.to_pandas().set_index("level")
    assert (variances["batch"][0][0], variances["residual"][0][0]) == pytest.approx((1764.05, 2451.25), abs=0.01)
    assert results.summary["minus_2_log_l"] == pytest.approx(319.654, abs=5e-4)
    assert tuple(effects.loc["", ["estimate", "se"]]) == pytest.approx((1527.5, 19.38), abs=0.005)
    modes = [-17.6069, 0.3913, 28.5622, -23.0845, 56.7332, -44.9953]
    assert list(effects.loc[list("ABCDEF"), "estimate"]) == pytest.approx(modes, abs=1e-4)


def test_brother_sister_mating_agrees_with_wright():
    """Wright (1921, Systems of mating II), which is in the public domain, gives the heterozygosis that is left."""
    rows = [(f"{sex}{at}", *((f"m{at - 1}", f"f{at - 1}") if at else "00")) for at in range(7) for sex in "mf"]
    pedigree = pd.DataFrame(rows, columns=["id", "sire", "dam"])
    data = {"records": pedigree.assign(y=np.arange(14) % 3), "pedigree": pedigree}
    results = bigeval.run({"data": data, "traits": {"y": "animal(id)"}, "variances": {"genetic": 1, "residual": 2}})
    inbreeding = results.animals.to_pandas().set_index("animal")["inbreeding"]
    left = [(1 - inbreeding[f"m{at}"]) / 2 for at in range(1, 7)]
    assert left == pytest.approx([2 / 4, 3 / 8, 5 / 16, 8 / 32, 13 / 64, 21 / 128])
