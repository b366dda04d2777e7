"""A simulated set of the paper's size, 29,000 lines by 9,000 markers: 1,000 candidates within 8 GB.

Lambda is chosen on a validation sample. The columns of G that do not fit go to a temporary file of up to 7 GB.
"""

import argparse

import numpy as np
import pyarrow.parquet as pq
from bed_reader import to_bed
from common import WORK, measured_run
from index_path import breeding_lines

from bigeval.runtime.memory import parse_size

JOB = """\
[data]
records = "yield.csv"
genotypes = "lines.bed"

[traits]
yield = "animal(id)"

[variances]
genetic = 0.5
residual = 0.5

[genomic]
scale = "standardized"

[index]
validation = {validation}
steps = {steps}
lambda_ratio = {lambda_ratio}
"""


def simulate(folder, lines, candidates, markers, shares):
    """The causal loci are not on the chip. The first lines are the candidates.

    `shares` are the variances of additive effects and of pairs of loci, which make effects differ between families.
    """
    rng = np.random.default_rng(1)
    calls = breeding_lines(candidates + lines, markers + markers // 20, rng)
    causal = np.zeros(calls.shape[1], bool)
    causal[rng.choice(len(causal), markers // 20, replace=False)] = True
    genes = calls[:, causal] - calls[:, causal].mean(axis=0)
    parts = (each @ rng.normal(size=causal.sum()) for each in (genes, genes * rng.permutation(genes, axis=1)))
    merit = sum((part - part.mean()) / part.std() * share**0.5 for part, share in zip(parts, shares, strict=True))
    y = merit + rng.normal(0, np.sqrt(0.5), len(merit))
    folder.mkdir(parents=True, exist_ok=True)
    to_bed(folder / "lines.bed", calls[:, ~causal], {"iid": [f"L{line}" for line in range(len(y))]})
    (folder / "yield.csv").write_text(
        "id,yield\n" + "".join(f"L{at},{y[at]:.5f}\n" for at in range(candidates, len(y)))
    )
    np.save(folder / "merit.npy", merit)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=29_000)
    parser.add_argument("--markers", type=int, default=9000)
    parser.add_argument("--candidates", type=int, default=1000)
    parser.add_argument("--epistasis", type=float, default=0.5, help="its share of the genetic variance")
    parser.add_argument("--validation", type=int, default=250)
    parser.add_argument("--steps", type=int, default=12)
    parser.add_argument("--lambda-ratio", type=float, default=0.015)
    parser.add_argument("--memory", default="8GB")
    options = parser.parse_args()
    folder = WORK / f"index-{options.lines}-{options.candidates}-{options.markers}-{options.epistasis}"
    if not (folder / "merit.npy").exists():
        shares = (1 - options.epistasis) / 2, options.epistasis / 2
        simulate(folder, options.lines, options.candidates, options.markers, shares)
    (folder / "job.toml").write_text(JOB.format(**vars(options)))
    summary, seconds, peak = measured_run(folder / "job.toml", "--memory", options.memory)

    facts, index = summary["index"]["traits"]["yield"], pq.read_table(folder / "results" / "index.parquet").to_pydict()
    merit = np.load(folder / "merit.npy")[[int(name[1:]) for name in index["animal"]]]
    print(f"{facts['candidates']:,} candidates from {facts['training_records']:,} lines, lambda {facts['lambda']:.4g}")
    print(f"Active predictors: mean {facts['mean_active']:.0f}, from {min(index['active'])} to {max(index['active'])}")
    for name in ("index", "gblup"):
        print(f"Correlation of {name} with the true values: {np.corrcoef(index[name], merit)[0, 1]:.3f}")
    print(*summary["warnings"], sep="\n")
    print(f"{seconds:.0f} s in all, {summary['seconds']['index']:.0f} s of them in the index")
    verdict = "within" if peak <= parse_size(options.memory) else "OVER"
    print(f"Peak memory {peak / 1e9:.2f} GB, {verdict} the budget of {options.memory}")


if __name__ == "__main__":
    main()
