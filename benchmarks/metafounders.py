"""Two simulated breeds and their crosses: the error of an estimated Γ, and the bias of young animals' values.

python benchmarks/metafounders.py [--seeds 10]

The last generation has no records. Its bias is its mean error less that of the others, in standard deviations of the
true values. The slope is that of its true values on its estimates.
"""

import argparse
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np

import bigeval

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.breeds import Breeds

MODELS = {
    "Fixed groups": {},
    "Random groups": {"group_type": "random"},
    "Metafounders": {"group_type": "metafounder", "gamma": "estimate"},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=10)
    logging.disable(logging.WARNING)
    found, errors = {name: [] for name in MODELS}, []
    for seed in range(parser.parse_args().seeds):
        with tempfile.TemporaryDirectory() as folder:
            breeds = Breeds(Path(folder), size=400, genotyped=3, seed=seed)
            animals = breeds.animals.set_index("id")
            young = animals["generation"] == 4
            for name, keys in MODELS.items():
                job = breeds.job(**keys) | {"validation": {"by": "generation", "after": 3}}
                if "gamma" not in keys:  # the variance within the breeds
                    job["variances"]["genetic"] = 1 - breeds.gamma.diagonal()[:2].mean() / 2
                summary = bigeval.run(job, threads=1).summary
                del job["validation"]
                job["data"]["records"] = job["data"]["records"][~young.to_numpy()]
                ebv = bigeval.run(job, threads=1).animals.to_pandas().set_index("animal")["ebv"][animals.index]
                miss, (lr,) = (ebv - animals["true"]) / animals["true"].std(), summary["validation"]["results"]
                slope, accuracy = (
                    f(ebv[young], animals["true"][young])
                    for f in (lambda *xy: np.polyfit(*xy, 1)[0], lambda *xy: np.corrcoef(*xy)[0, 1])
                )
                found[name].append(
                    [
                        miss[young].mean() - miss[~young].mean(),
                        slope,
                        accuracy,
                        lr["bias"] / animals["true"].std(),
                        lr["dispersion"],
                    ]
                )
            errors.append(abs(summary["gamma"] - breeds.gamma[:2, :2]).max())
    print(f"Largest error of an element of gamma: mean {np.mean(errors):.3f}, at most {max(errors):.3f}")
    for name, rows in found.items():
        means, ses = np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1) / len(rows) ** 0.5
        names = "bias", "slope", "accuracy", "LR bias", "LR dispersion"
        print(
            f"{name}: "
            + ", ".join(f"{each} {mean:.3f} ({se:.3f})" for each, mean, se in zip(names, means, ses, strict=True))
        )


if __name__ == "__main__":
    main()
