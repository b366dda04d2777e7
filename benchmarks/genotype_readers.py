"""The import of each kind of genotype file, and products with dosages, on one thread.

python benchmarks/genotype_readers.py [--animals 500] [--markers 10000]
"""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import best_of
from threadpoolctl import threadpool_limits

from bigeval.data.genotypes.markers import Markers
from bigeval.runtime.threads import Threads

sys.path.append(str(Path(__file__).resolve().parents[1]))
from tests.genotype_files import dense_z, imported, random_copies
from tests.genotype_writers import WRITERS


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--animals", type=int, default=500)
    parser.add_argument("--markers", type=int, default=10_000)
    arguments = parser.parse_args()
    copies = random_copies(0, arguments.animals, arguments.markers)
    dosages = (0.9 * copies + 0.1 * np.random.default_rng(0).random(copies.shape)).round(2)
    cases = [(name, copies) for name in ("bed", "table", "vcf", "ped", "hapmap", "report")] + [("table", dosages)]
    for name, values in cases:
        with tempfile.TemporaryDirectory() as folder:
            imported(WRITERS[name](Path(folder), values[:9, :60]), folder)  # loads the kernels
            seconds, part = best_of(1, partial(imported, WRITERS[name](Path(folder), values), folder))
            print(
                f"{name}{' of dosages' * (values is dosages)}: {values.size / seconds / 1e6:.1f} million calls a second"
            )
            if values is dosages:
                compare_products(Markers(part, "vanraden", Threads(), 1 << 40), dense_z(values))


def compare_products(markers, z):
    a, v = np.ones(z.shape[1]), np.ones(len(z))
    ours, theirs = (
        best_of(5, work)[0]
        for work in (lambda: (markers.times(a), markers.transposed_times(v)), lambda: (z @ a, v @ z))
    )
    print(f"Z a and Z' v with dosages: {ours:.4f} s, {theirs / ours:.1f} times as fast as dgemv")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
