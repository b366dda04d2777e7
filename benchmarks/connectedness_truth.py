"""The verdict of [connectedness] in simulated industries whose truth is known.

python benchmarks/connectedness_truth.py [bias] [advice] [sizes] [probing]
"""

import argparse
import logging
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

import bigeval

sys.path.append(str(Path(__file__).resolve().parents[1]))
from tests.industry import Industry, advice_of, mixed_industry, mixed_shares


def groups_of(results):
    table = results.table("connectedness_groups")
    return {name: table[name].to_numpy(zero_copy_only=False) for name in table.column_names}


def bias(flocks=600):
    """The bias seen in comparisons of flocks whose founders differ, on the predicted one"""
    for seed in range(3):
        shifts = np.random.default_rng(seed).normal(0, 2, flocks)
        industry = Industry(flocks, shifts=shifts, seed=seed).breed_for(8, np.resize([0, 0.1, 0.3, 0.6], flocks))
        results = bigeval.run(industry.job(method="probing"))
        animals = results.animals
        ebv = animals["ebv"].to_numpy()[np.argsort(pc.cast(animals["animal"], "int64"))]
        seen, predicted = industry.recent_means(industry.values - ebv), groups_of(results)["bias_share"] * shifts
        print(f"  Slope {np.polyfit(predicted, seen, 1)[0]:.3f}")


def advice(flocks=200):
    """The bias share after a year of following the advice, less the promised one"""
    for lambs, heritability in ((40, 0.3), (150, 0.3), (16, 0.3), (60, 0.1), (60, 0.6)):
        industry, (practices, shares) = Industry(flocks, lambs, heritability), mixed_shares(flocks)
        for year in shares:
            industry.breed(year)
        rams, promised = advice_of(bigeval.run(industry.job(method="probing")))
        after = groups_of(bigeval.run(industry.breed(year, advice=rams).job(method="probing")))["bias_share"]
        print(f"  {lambs} lambs a year, h² {heritability}:")
        for practice in dict.fromkeys(practices):
            own = [flock for flock in promised if practices[flock] == practice]
            if len(misses := after[own] - [promised[flock] for flock in own]):
                progeny = np.mean([sum(count for _, count in rams[flock]) for flock in own])
                print(
                    f"    {practice}: {len(own)} flocks with {progeny:.0f} progeny reach {after[own].mean():.2f}: "
                    f"mean {misses.mean():+.3f}, largest {abs(misses).max():.3f}"
                )


def sizes():
    """The status of each practice in industries of three sizes"""
    for flocks in (30, 400, 5000):
        industry, practices = mixed_industry(flocks)
        results = bigeval.run(industry.job())
        found = groups_of(results)
        print(f"  {flocks:,} flocks, {results.summary['connectedness']['method']}:")
        for practice in dict.fromkeys(practices):
            own = practices == practice
            states = Counter(np.where(found["at_risk"], "at risk", found["status"])[own].tolist())
            print(f"    {practice}: bias share {np.median(found['bias_share'][own]):.2f}, {dict(states)}")


def probing(flocks=1000):
    """Probing against exact solves, with and without the solves near a limit"""
    industry, _ = mixed_industry(flocks)
    exact = bigeval.run(industry.job(method="exact") | {"solver": {"method": "direct"}})
    for keys in ({"confirm": 0}, {}):
        results = bigeval.run(industry.job(method="probing", **keys) | {"solver": {"method": "iterative"}})
        found, true = groups_of(results), groups_of(exact)
        print(f"  {keys}: {np.mean(found['status'] == true['status']):.2%} have the exact status")
    for name in ("bias_share", "se_reference", "function_1"):
        real, stated = (np.sqrt(np.mean(each**2)) for each in (found[name] - true[name], found[f"{name}_se"]))
        print(f"  {name}: root mean square error {real:.4f}, stated {stated / real:.2f} of that")
    exact_r = exact.connectedness.select(["group_a", "group_b", "r"]).to_pandas().set_index(["group_a", "group_b"])["r"]
    has = ~np.isnan(found["partner_1_r"])
    named = exact_r[[tuple(sorted(pair)) for pair in zip(found["group"][has], found["partner_1"][has], strict=True)]]
    print(f"  The first partner's true r over the best one's: median {np.median(named / true['partner_1_r'][has]):.2f}")
    pairs = results.connectedness.join(exact.connectedness, ["group_a", "group_b"], join_type="inner", right_suffix="!")
    real, stated = pc.subtract(pairs["r"], pairs["r!"]).to_numpy(), pairs["r_se"].to_numpy()
    print(f"  r: root mean square error {np.std(real):.4f}, stated {np.sqrt(np.mean(stated**2)) / np.std(real):.2f}")


CASES = {case.__name__: case for case in (bias, advice, sizes, probing)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE")
    logging.getLogger("bigeval").setLevel(logging.ERROR)
    for case in parser.parse_args().cases or CASES:
        print(CASES[case].__doc__, flush=True)
        CASES[case]()
