"""Products with packed calls against BLAS on the unpacked matrix, and G against plink2, on the same threads."""

import argparse
import functools
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from common import best_of
from threadpoolctl import threadpool_limits

from bigeval.data.genotypes.files import GenotypeInput
from bigeval.data.genotypes.importer import import_genotypes
from bigeval.data.genotypes.markers import Markers
from bigeval.data.genotypes.packing import MISSING, pack
from bigeval.data.genotypes.plink import write_plink
from bigeval.data.store.store import Store
from bigeval.data.tables import ReadOptions
from bigeval.job.schema import PedigreeSection
from bigeval.job.sections import Genomic
from bigeval.runtime.memory import default_budget
from bigeval.runtime.memory_plan import Limit
from bigeval.runtime.threads import Threads


def random_bed(folder, animals, markers):
    """Unrelated animals, with 1% of the calls missing."""
    random = np.random.default_rng(1)

    def blocks():
        for start in range(0, markers, 256):
            frequency = random.uniform(0.05, 0.95, (min(256, markers - start), 1))
            draws = random.random((len(frequency), animals), np.float32)
            codes = (draws < frequency**2).astype(np.uint8) + (draws < 1 - (1 - frequency) ** 2)
            codes[random.random(codes.shape, np.float32) < 0.01] = MISSING
            yield pack(codes)

    bed = folder / "chip.bed"
    write_plink(bed, [f"A{row}" for row in range(animals)], np.ones(markers, int), blocks())
    return bed


def opened(bed, scale, threads):
    with Store(tempfile.mkdtemp(dir=bed.parent)).opened() as store, store.writing("genotypes", "") as writer:
        source = GenotypeInput(bed, ReadOptions("genotypes"), Genomic(), store)
        part = import_genotypes(source, None, PedigreeSection(), writer, Limit(default_budget()), threads)
    return Markers(part, scale, Threads(threads), default_budget())


def show(name, ours, peer_name, peer):
    print(f"{name}: {ours:.4f} s, {peer_name} {peer:.4f} s, ratio {peer / ours:.2f}")


def products(bed, threads):
    markers = opened(bed, "vanraden", threads)
    random = np.random.default_rng(2)
    for dtype, columns, peer in ((np.float64, (), "dgemv"), (np.float32, (32,), "sgemm")):
        z = markers.unpacked(slice(0, markers.marker_count), np.arange(markers.animal_count), dtype).T
        for name, product, matrix in (("Z A", markers.times, z), ("Z' V", markers.transposed_times, z.T)):
            given = random.normal(size=(matrix.shape[1], *columns)).astype(dtype)
            with threadpool_limits(1):
                ours, found = best_of(5, functools.partial(product, given))
            with threadpool_limits(threads):
                theirs, expected = best_of(5, functools.partial(np.matmul, matrix, given))
            assert abs(found - expected).max() <= 1000 * np.finfo(dtype).eps * abs(expected).max()
            show(f"{name}, {columns[0] if columns else 1} column(s)", ours, peer, theirs)
        del z, matrix


def relationships(bed, threads):
    """Both start from the .bed and end with G in a file. plink2 scales each marker, so bigeval does too.

    Debian's plink2 takes the system's BLAS. Install libopenblas0, or it is over ten times slower than it could be.
    """
    plink = shutil.which("plink2")
    if plink is None:
        raise SystemExit("plink2 is not installed. On Debian: apt-get install plink2 libopenblas0")

    def from_file():
        gram = opened(bed, "standardized", threads).gram()
        gram.tofile(bed.with_suffix(".gram"))
        return gram

    ours, gram = best_of(2, from_file)
    prefix, started = bed.with_suffix(""), time.perf_counter()
    flags = ["--make-rel", "meanimpute", "square", "bin", "--threads", str(threads), "--memory", "2000", "--silent"]
    limited = os.environ | {"OPENBLAS_NUM_THREADS": str(threads)}  # --threads does not reach the system's BLAS
    subprocess.run([plink, "--bfile", prefix, "--out", prefix, *flags], check=True, env=limited)
    show("G", ours, "plink2", time.perf_counter() - started)
    # plink2 divides by 2p(1 - p), not by the observed variance, so the two are only close.
    theirs = np.fromfile(f"{prefix}.rel.bin").reshape(gram.shape)
    print(f"correlation of the off-diagonals: {np.corrcoef(gram[0, 1:], theirs[0, 1:])[0, 1]:.5f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--animals", type=int, default=5_000)
    parser.add_argument("--markers", type=int, default=50_000)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--only", choices=["products", "relationships"])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bed = random_bed(Path(folder), arguments.animals, arguments.markers)
        for benchmark in (products, relationships):
            if arguments.only in (None, benchmark.__name__):
                benchmark(bed, arguments.threads)


if __name__ == "__main__":
    main()
