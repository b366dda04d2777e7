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
    order: np.ndarray  # of the markers along the genome
    starts: np.ndarray  # of each window, in that order
    stops: np.ndarray


def read_genome(study: Study, settings: Association) -> Genome:
    genotypes, found = study.problem.dataset.genotypes, Findings()
    assert genotypes
    count, genomic = genotypes.facts["markers"], study.job.settings.genomic
    section, given = ("association", settings.map) if settings.map is not None else ("genomic", genomic.map)
    study.job.refuse_idle(
        "association",
        ("window", settings.window_length is None, "beside window_length"),
        ("window_length", given is not None, "without a map"),
    )
    if given is not None:
        source = study.job.table_at((section, "map"), given)
        chromosomes, positions = read_map(source, genotypes.labels("marker").combine_chunks(), found)
    else:
        is_stored = "chromosome.parquet" in genotypes.manifest["files"]
        chromosomes, positions = (
            genotypes.labels("chromosome").to_pylist() if is_stored else [""] * count,
            np.arange(1.0, count + 1),
        )
        where = "" if any(chromosomes) else ", on one chromosome"
        found.note("association", f"The markers are taken in the order of their file{where}. A `map` can place them.")
    study.found.publish(found)
    names = {name: at for at, name in enumerate(sorted(set(chromosomes), key=lambda name: (len(name), name)))}
    codes = np.array([names[name] for name in chromosomes])
    order = np.lexsort((positions, codes))
    return Genome(chromosomes, positions, order, *_windows(codes[order], positions[order], settings))


def _windows(chromosomes: np.ndarray, positions: np.ndarray, settings: Association) -> tuple[np.ndarray, np.ndarray]:
    """A moving window starts at each marker. Others tile a chromosome, from its first marker or from position 0."""
    starts, stops, width = [], [], settings.window_length or settings.window
    for own in np.split(np.arange(len(positions)), np.flatnonzero(np.diff(chromosomes)) + 1):
        along = positions[own] if settings.window_length else np.arange(len(own))
        first = np.arange(len(own)) if settings.moving else np.unique(along // width, return_index=True)[1]
        starts.append(own[0] + first)
        ends = np.searchsorted(along, along + width) if settings.moving else np.append(first[1:], len(own))
        stops.append(own[0] + ends)
    return np.concatenate(starts), np.concatenate(stops)


def declare_windows(genotypes: Part, genome: Genome) -> Array:
    return Array("windows of markers", (min(_ELEMENTS, genotypes.facts["animals"] * len(genome.starts)),)) * 3


def window_table(study: Study, genome: Genome, effects: np.ndarray) -> pa.Table:
    """`effects` are those of the columns of Z."""
    block, sizes, names = study.animal_block, genome.stops - genome.starts, local_markers(study).labels()["marker"]
    ends = genome.order[genome.starts], genome.order[genome.stops - 1]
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
    markers, count, width = local_markers(study), len(genome.starts), effects.shape[1]
    animals = np.sort(np.random.default_rng(0).permutation(markers.animal_count)[:_MOST_ANIMALS])
    sizes = genome.stops - genome.starts
    windows = np.arange(count).repeat(sizes)
    members = genome.order[np.arange(len(windows)) - (sizes.cumsum() - genome.stops)[windows]]
    places = (windows[:, None] + count * np.arange(width)).ravel(), members.repeat(width)
    by_window = scipy.sparse.csc_array((effects[members].ravel(), places), (count * width, len(effects)))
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
