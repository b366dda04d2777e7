"""Genes with linkage: the loci that make the true values, and markers that are written to a PLINK file set.

The same crossovers can be drawn again at any time. So only the causal loci are carried while a population is bred,
and the markers are dropped through it afterwards, a stretch of a chromosome at a time.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from bigeval.data.genotypes.packing import pack
from bigeval.data.genotypes.plink import write_plink
from bigeval.kernels import gene_drop as kernels
from bigeval.simulate.chance import stream

BED = "genotypes.bed"
FILES = [BED, "genotypes.bim", "genotypes.fam"]
CHROMOSOMES = 20
_CAUSAL = 64  # loci a chromosome
_ANCESTRAL = 40  # haplotypes of each origin
_DIVERGENCE = 0.15  # Wright's Fst between origins
_STRAND_BYTES, _FEWEST_WORDS = 64 << 20, 8  # crossovers are drawn again for each stretch
_MATING = np.dtype([("key", "i8"), ("sire", "i4"), ("dam", "i4"), ("origin", "i2"), ("inbred", "?")], align=True)


def matings(key: np.ndarray, **fields: np.ndarray | int) -> np.ndarray:
    """Describe individuals: a number of their own; the rows of `sire` and `dam`, or -1; the `origin` of unknown
    parents; and whether they are `inbred`, that is, one gamete of the sire, doubled."""
    table = np.zeros(len(key), _MATING)
    for name, values in ({"key": key, "sire": -1, "dam": -1} | fields).items():
        table[name] = values
    return table


def _with_ancestors(individuals: np.ndarray, count: int) -> np.ndarray:
    """Keep the last individuals and their ancestors."""
    kept, latest = np.zeros(len(individuals), bool), np.arange(len(individuals) - count, len(individuals))
    while len(latest):
        kept[latest] = True
        parents = np.unique([individuals[role][latest] for role in ("sire", "dam")])
        latest = parents[(parents >= 0) & ~kept[parents]]
    places, individuals = np.append(np.cumsum(kept) - 1, -1), individuals[kept]
    for role in ("sire", "dam"):
        individuals[role] = places[individuals[role]]
    return individuals


class Genome:
    def __init__(self, seed: int, effects: int, origins: int = 1) -> None:
        self._seed, self._origins = seed, origins
        self._keys = stream(seed, "crossovers").integers(2**64, size=CHROMOSOMES, dtype=np.uint64)
        rng = stream(seed, "causal loci")
        self._positions = np.sort(rng.random((CHROMOSOMES, _CAUSAL)))
        self._ancestral = [self._ancestral_strands(rng, _CAUSAL) for _ in range(CHROMOSOMES)]
        bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
        self._by_byte = bits @ rng.standard_normal((CHROMOSOMES, _CAUSAL // 8, 8, effects))
        self._mean, self._transform = np.zeros(effects), np.eye(effects)

    def causal_loci(self, individuals: np.ndarray, parents: Sequence[np.ndarray] | None = None) -> list[np.ndarray]:
        """Return the strands of each chromosome. Without those of `parents`, they stand earlier in `individuals`."""
        strands = [np.zeros((len(individuals), 2, 1), np.uint64) for _ in range(CHROMOSOMES)]
        for chromosome, (known, out) in enumerate(zip(parents or strands, strands, strict=True)):
            ancestral, positions = self._ancestral[chromosome], self._positions[chromosome]
            kernels.drop(known, ancestral, individuals, self._keys[chromosome], positions, out)
        return strands

    def values(self, loci: Sequence[np.ndarray]) -> np.ndarray:
        sums = np.zeros((len(loci[0]), len(self._mean)))
        for strands, by_byte in zip(loci, self._by_byte, strict=True):
            kernels.add_locus_effects(strands.view(np.uint8), by_byte, sums)
        return (sums - self._mean) @ self._transform

    def calibrate(self, base: Sequence[np.ndarray], covariance: np.ndarray) -> None:
        """Once, scale the effects so that these individuals have mean zero and this covariance."""
        values = self.values(base)
        found = np.linalg.cholesky(np.atleast_2d(np.cov(values.T)))
        self._mean, self._transform = values.mean(axis=0), np.linalg.solve(found.T, np.linalg.cholesky(covariance).T)

    def write_markers(self, folder: Path, individuals: np.ndarray, ids: Sequence[str], markers: int) -> None:
        """Write the last of the `individuals`, who have these IDs. Markers are evenly spaced."""
        chromosome, place = np.divmod((np.arange(markers) + 0.5) * CHROMOSOMES / markers, 1)
        individuals = _with_ancestors(individuals, len(ids))
        step = 64 * max(_FEWEST_WORDS, _STRAND_BYTES // (16 * len(individuals)))

        def blocks() -> Iterator[np.ndarray]:
            for number, key in enumerate(self._keys):
                on_it = place[chromosome == number]
                ancestral = self._ancestral_strands(stream(self._seed, "markers", number), len(on_it))
                for start in range(0, len(on_it), step):
                    positions = on_it[start : start + step]
                    stretch = np.ascontiguousarray(ancestral[:, :, start // 64 : (start + step) // 64])
                    strands = np.zeros((len(individuals), 2, stretch.shape[2]), np.uint64)
                    kernels.drop(strands, stretch, individuals, key, positions, strands)
                    for first in range(0, len(positions), 64):
                        # Turning the bytes over before unpacking them moves an eighth as much.
                        words = strands[-len(ids) :, :, first // 64, None].copy()
                        turned = np.ascontiguousarray(words.view(np.uint8).transpose(1, 2, 0))
                        copies = [(turned[0] >> bit & 1) + (turned[1] >> bit & 1) for bit in range(8)]
                        yield pack(np.stack(copies, axis=1).reshape(-1, len(ids))[: len(positions) - first])

        write_plink(folder / BED, ids, chromosome.astype(int) + 1, blocks())

    def _ancestral_strands(self, rng: np.random.Generator, loci: int) -> np.ndarray:
        frequency = rng.uniform(0.1, 0.9, 64 * -(-loci // 64))
        if self._origins > 1:  # Balding and Nichols
            weight = 1 / _DIVERGENCE - 1
            frequency = rng.beta(weight * frequency, weight * (1 - frequency), (self._origins, 1, len(frequency)))
        bits = rng.random((self._origins, _ANCESTRAL, frequency.shape[-1])) < frequency
        return np.packbits(bits, axis=2, bitorder="little").view(np.uint64)
