"""Where the markers lie, and the variance among the genotyped animals that each window of them explains."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse

from bigeval.analyses.marker_effects import local_markers
from bigeval.analyses.reliability.accuracy import block_covariance
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import effect_row, inherited_effects
from bigeval.data.genotypes.by_marker import read_map
from bigeval.data.store.part import Part
from bigeval.data.tables.arrays import from_numpy, string_array
from bigeval.findings import Findings
from bigeval.job.sections import Association
from bigeval.results.tables import breeding_value_scale
from bigeval.runtime.memory_plan import Array

_MOST_ANIMALS, _ELEMENTS = 20_000, 1 << 22


class Genome(NamedTuple):
    chromosomes: list[str]  # of each marker
    positions: np.ndarray  # without a map, its place among the markers
    windows: np.ndarray
    order: np.ndarray  # of the markers along the genome


def read_genome(study: Study, settings: Association) -> Genome:
    genotypes, found = study.problem.dataset.genotypes, Findings()
    assert genotypes
    count = genotypes.facts["markers"]
    if settings.map is not None:
        chromosomes, positions = read_map(study.job.table_at(("association", "map"), settings.map), genotypes, found)
    else:
        is_stored = "chromosome.parquet" in genotypes.manifest["files"]
        chromosomes, positions = (
            genotypes.labels("chromosome").to_pylist() if is_stored else [""] * count,
            np.arange(1.0, count + 1),
        )
        where = "" if any(chromosomes) else ", on one chromosome"
        found.note(
            "association", f"The markers are taken in the order of their file{where}. [association] map can place them."
        )
    study.found.publish(found)
    names = {name: at for at, name in enumerate(sorted(set(chromosomes), key=lambda name: (len(name), name)))}
    codes = np.array([names[name] for name in chromosomes])
    order, windows = np.lexsort((positions, codes)), np.empty(count, np.int64)
    along = np.arange(count) - np.searchsorted(codes[order], codes[order])
    windows[order] = np.cumsum(along % settings.window == 0) - 1
    return Genome(chromosomes, positions, windows, order)


def declare_windows(genotypes: Part, genome: Genome) -> Array:
    return Array("windows of markers", (min(_ELEMENTS, genotypes.facts["animals"] * (genome.windows.max() + 1)),)) * 3


def window_table(study: Study, genome: Genome, effects: np.ndarray) -> pa.Table:
    """`effects` are those of the columns of Z."""
    block, sizes, names = study.animal_block, np.bincount(genome.windows), local_markers(study).labels()["marker"]
    ends = genome.order[sizes.cumsum() - sizes], genome.order[sizes.cumsum() - 1]
    places = {
        "chromosome": string_array([genome.chromosomes[at] for at in ends[0]]),
        **{name: names.take(from_numpy(at)) for name, at in zip(("first_marker", "last_marker"), ends, strict=True)},
        **{name: from_numpy(genome.positions[at]) for name, at in zip(("start", "end"), ends, strict=True)},
        "markers": from_numpy(sizes),
    }
    genetic, tables = block_covariance(block, study.problem.variances).diagonal(), []
    for effect, variances, whole in zip(
        inherited_effects(study.design), _variances(study, genome, effects), genetic, strict=False
    ):
        row = effect_row(study.design, effect)
        keys = {
            "term": string_array([row["term"]] * len(sizes)),
            "coefficient": from_numpy(np.full(len(sizes), effect.degree, np.int32)),
            "trait": string_array([row["trait"]] * len(sizes)),
        }
        shares = variances / (whole * study.scales[effect.term.matrix or ""])
        values = {"variance": from_numpy(variances * breeding_value_scale(effect) ** 2), "share": from_numpy(shares)}
        tables.append(pa.table(keys | places | values))
    return pa.concat_tables(tables)


def _variances(study: Study, genome: Genome, effects: np.ndarray) -> np.ndarray:
    """Return them by effect and window."""
    markers, count, width = local_markers(study), genome.windows.max() + 1, effects.shape[1]
    animals = np.sort(np.random.default_rng(0).permutation(markers.animal_count)[:_MOST_ANIMALS])
    rows, columns = (genome.windows[:, None] + count * np.arange(width)).ravel(), np.arange(len(effects)).repeat(width)
    by_window = scipy.sparse.csc_array((effects.ravel(), (rows, columns)), (count * width, len(effects)))
    sums, squares = np.zeros((2, count * width))
    for some in np.array_split(animals, min(len(animals), -(-len(animals) * count * width // _ELEMENTS))):
        values = np.zeros((count * width, len(some)))
        for stretch, z in markers.stretches(some):
            own = by_window[:, stretch].tocsr()
            used = np.flatnonzero(np.diff(own.indptr))
            values[used] += own[used] @ z
        sums += values.sum(axis=1)
        squares += np.einsum("ij,ij->i", values, values)
    return ((squares - sums**2 / len(animals)).clip(0) / (len(animals) - 1)).reshape(width, count)
