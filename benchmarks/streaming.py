"""A product with calls that are not in memory, beside a plain read of the same files. Linux only.

python benchmarks/streaming.py [--animals 1000000 --genotyped 50000]
"""

import argparse
import os
from pathlib import Path

import numpy as np
from common import best_of, population, study_of

from bigeval.data.genotypes.stored import calls_parts
from bigeval.runtime.threads import Threads


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--animals", type=int, default=1_000_000)
    parser.add_argument("--genotyped", type=int, default=50_000)
    arguments = parser.parse_args()
    with study_of(population(arguments.animals, genotyped=arguments.genotyped, markers=50_000)) as study:
        markers = study.problem.open_markers(Threads(study.runner.resources.threads))
    (part,), buffer = calls_parts(markers.part), bytearray(16 << 20)
    files = sorted(Path(part.url, "arrays.zarr/calls/c").iterdir(), key=lambda file: int(file.name))

    def read():
        for file in files:
            with file.open("rb", buffering=0) as opened:
                opened.readinto(buffer)

    for name, work in (("Plain read", read), ("Z a", lambda: markers.times(np.ones(markers.marker_count)))) * 2:
        for file in files:  # out of the system's cache
            with file.open("rb") as opened:
                os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        print(f"{name}: {sum(file.stat().st_size for file in files) / best_of(1, work)[0] / 1e9:.2f} GB a second")


if __name__ == "__main__":
    main()
