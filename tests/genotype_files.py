"""Writes small sets of genotypes, and defines Z the textbook way."""

from pathlib import Path

import numpy as np

from bigeval.data.genotypes.files import GenotypeInput
from bigeval.data.genotypes.importer import genotypes_key, import_genotypes
from bigeval.data.genotypes.markers import Markers
from bigeval.data.store.store import Store
from bigeval.data.tables import ReadOptions
from bigeval.job.schema import PedigreeSection
from bigeval.job.sections import Genomic
from bigeval.runtime.memory_plan import Limit
from bigeval.runtime.threads import Threads

KEEP_ALL = {"min_maf": 0, "min_marker_call_rate": 0, "min_animal_call_rate": 0}


def random_copies(seed, animals, markers, missing=0.0):
    random = np.random.default_rng(seed)
    copies = random.binomial(2, random.uniform(0.15, 0.85, markers), (animals, markers)).astype(float)
    copies[2:][random.random((animals - 2, markers)) < missing] = np.nan
    copies[:2, 0] = 0, 2
    return copies


def write_bed(prefix, copies, ids=None, names=None, alleles=None):
    """`copies` is animals by markers and counts the first allele, with NaN for a missing call."""
    animals, markers = copies.shape
    ids = [f"a{row}" for row in range(animals)] if ids is None else ids
    names = names or [f"m{column}" for column in range(markers)]
    alleles = alleles or ["A G"] * markers
    bits = np.zeros((markers, -(-animals // 4) * 4), np.uint8)
    bits[:, :animals] = np.select([copies.T == 2, copies.T == 1, copies.T == 0], [0b00, 0b10, 0b11], 0b01)
    packed = sum(bits[:, place::4] << (2 * place) for place in range(4))
    Path(f"{prefix}.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    Path(f"{prefix}.fam").write_text("".join(f"0 {label} 0 0 0 -9\n" for label in ids))
    lines = (f"1 {name} 0 {index + 1} {alleles[index]}\n" for index, name in enumerate(names))
    Path(f"{prefix}.bim").write_text("".join(lines))
    return Path(f"{prefix}.bed")


def imported(source, folder, pedigree=None, options=None, memory=10**9, **keys):
    with Store(str(Path(folder) / "imports")).opened() as store:
        given = GenotypeInput(source, ReadOptions("genotypes", **(options or {})), Genomic(**keys), store)
        with store.writing("genotypes", genotypes_key(given, pedigree, None, 0)) as writer:
            return import_genotypes(given, pedigree, PedigreeSection(), writer, Limit(memory), 1)


def markers_of(copies, folder, scale="vanraden", threads=1, memory=10**9):
    part = imported(write_bed(Path(folder) / "chip", copies), folder, **KEEP_ALL)
    return Markers(part, scale, Threads(threads), memory)


def dense_z(copies, scale="vanraden"):
    mean = np.nanmean(copies, axis=0)
    centred = np.nan_to_num(copies - mean)
    if scale == "vanraden":
        return centred / np.sqrt(2 * np.sum(mean / 2 * (1 - mean / 2)))
    deviation = centred.std(axis=0, ddof=1)
    return centred / np.where(deviation > 0, deviation, 1) / np.sqrt(np.sum(deviation > 0))


def z_of(markers):
    return markers.times(np.eye(markers.marker_count))
