"""Two breeds and their crosses under selection, from base allele frequencies whose Γ is known."""

import numpy as np
import pandas as pd

from tests.genotype_files import write_bed


class Breeds:
    """Each generation also buys in founders. Markers are unlinked, and the first are the causal loci."""

    def __init__(self, folder, size=300, generations=5, markers=4000, genotyped=2, seed=0, rare=0):
        """`rare` founders of the last generation but one are of a third breed."""
        rng, rows, genes = np.random.default_rng(seed), [], np.empty((0, 2, markers), bool)
        common = rng.beta(1, 1, markers).clip(0.01, 0.99)
        frequencies = np.array([rng.beta(weight * common, weight * (1 - common)) for weight in (12, 4, 7)])
        self.gamma = (2 * frequencies - 1) @ (2 * frequencies - 1).T / (markers / 2)
        # The second breed is the better one, as far as its frequencies allow.
        effects = rng.normal(size=markers) + 0.1 * np.sign(frequencies[1] - frequencies[0])
        effects /= np.sqrt(markers / 2)
        merits = np.empty(0)
        for generation in range(generations):
            last = np.arange(max(len(genes) - size, 0), len(genes))
            sires = last[::2][np.argsort(-merits[last[::2]] - rng.normal(size=len(last[::2])))[: size // 12]]
            born = []
            for at in range(size):
                breed = 2 if generation == generations - 2 and at < rare else int(rng.random() < 0.2 + 0.1 * generation)
                is_bought = not generation or breed == 2 or rng.random() < 0.1
                parents = [None, None] if is_bought else [rng.choice(sires), rng.choice(last[1::2])]
                born.append(
                    [
                        rng.random(markers) < frequencies[breed]
                        if parent is None
                        else np.where(rng.random(markers) < 0.5, *genes[parent])
                        for parent in parents
                    ]
                )
                names = ["ABC"[breed] if parent is None else f"a{parent}" for parent in parents]
                rows.append((f"a{len(rows)}", *names, generation))
            genes = np.concatenate([genes, born])
            merits = (genes.sum(axis=1) - 1.0) @ effects
        self.animals = pd.DataFrame(rows, columns=["id", "sire", "dam", "generation"]).assign(true=merits)
        herd = rng.integers(4, size=len(rows))
        self.animals["herd"], self.animals["y"] = herd, merits + herd + 1.2 * rng.normal(size=len(rows))
        typed = (self.animals["generation"] >= generations - genotyped).to_numpy()
        self.copies = pd.DataFrame(genes[typed].sum(axis=1), self.animals["id"][typed])
        self._bed = write_bed(folder / "chip", self.copies.to_numpy(), self.copies.index.tolist())

    def job(self, records=None, **pedigree):
        data = {
            "records": (self.animals if records is None else records)[["id", "herd", "generation", "y"]],
            "pedigree": self.animals[["id", "sire", "dam"]],
            "genotypes": self._bed,
        }
        groups = sorted(set("ABC") & set(self.animals["sire"]))
        return {
            "data": data,
            "traits": {"y": "herd + animal(id)"},
            "variances": {"genetic": 1.0, "residual": 1.44},
            "pedigree": {"groups": groups, **pedigree},
            "genomic": {"min_maf": 0},
        }
