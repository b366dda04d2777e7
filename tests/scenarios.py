"""Seeded random pedigrees, records and models, described without any of bigeval's own code."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from tests.genotype_files import KEEP_ALL, write_bed

DIM_RANGE = (5, 305)


@dataclass(frozen=True)
class Term:
    kind: str  # fixed, animal, maternal, sire or iid
    columns: tuple = ()
    basis: str | None = None  # cov or legendre
    covariate: str | None = None
    degree: int = 0
    name: str | None = None

    @property
    def degrees(self):
        return range(1 if self.basis == "cov" else 0, self.degree + 1)

    @property
    def matrix(self):
        default = {"fixed": None, "iid": ":".join(self.columns), "sire": "sire"}.get(self.kind, "genetic")
        return self.name or default

    @property
    def text(self):
        head = ":".join(self.columns)
        if self.kind != "fixed":
            head = f'{self.kind}({head}, name="{self.name}")' if self.name else f"{self.kind}({head})"
        regression = {
            "cov": f"cov({self.covariate}, {self.degree})",
            "legendre": f"legendre({self.covariate}, {self.degree}, {DIM_RANGE[0]}, {DIM_RANGE[1]})",
        }.get(self.basis)
        return ":".join(part for part in (head, regression) if part)


GROUP = Term("fixed", ("herd", "year"))
SEX = Term("fixed", ("sex",))
AGE = Term("fixed", (), "cov", "age", 1)
ANIMAL = Term("animal", ("id",))
MATERNAL = Term("maternal", ("dam",))
SIRE = Term("sire", ("sire",))
PERMANENT = Term("iid", ("id",), name="pe")
CURVE = Term("fixed", (), "legendre", "dim", 2)
ANIMAL_CURVE = Term("animal", ("id",), "legendre", "dim", 1)
PERMANENT_CURVE = Term("iid", ("id",), "legendre", "dim", 1, "pe")

_FIXED_CHOICES = [
    [],
    [SEX],
    [GROUP],
    [GROUP, SEX, AGE],
    [SEX, GROUP, Term("fixed", ("herd",))],
    [Term("fixed", ("herd",)), Term("fixed", ("parity",)), Term("fixed", ("parity",), "cov", "age", 2)],
    [Term("fixed", ("year",)), Term("fixed", ("sex",), "cov", "age", 1)],
    [GROUP, SEX, AGE, Term("fixed", ("sex",), "cov", "age", 1)],
    [GROUP, CURVE],
    [Term("fixed", ("herd",)), Term("fixed", ("parity",), "legendre", "dim", 1)],
]
_RANDOM_CHOICES = [
    [ANIMAL],
    [ANIMAL, PERMANENT],
    [ANIMAL, MATERNAL],
    [ANIMAL, MATERNAL, Term("iid", ("dam",))],
    [ANIMAL, Term("maternal", ("dam",), name="mothering"), Term("iid", ("litter",))],
    [ANIMAL, PERMANENT, Term("iid", ("dam",), name="pe")],
    [SIRE, Term("iid", ("herd", "parity"))],
    [Term("iid", ("litter",)), Term("iid", ("dam",))],
    [Term("iid", ("litter",), "cov", "age", 1), ANIMAL],
]
PEDIGREE_OPTIONS = [
    {},
    {},
    {"inbreeding": False},
    {"selfing": True},
    {"kind": "sire-mgs", "dam": "dam"},
    {"group_by": ["born"]},
    {"group_by": ["born"], "group_by_parent": True},
    {"group_by": ["born"], "group_type": "random", "group_variance": 2.5},
]


@dataclass
class Scenario:
    pedigree: list  # (animal, sire, dam, birth year), parents first; None is unknown
    records: list  # dicts; None is missing
    traits: dict  # name -> terms
    variances: dict = field(default_factory=dict)
    weights: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)  # the job's [pedigree]
    genotypes: dict = field(default_factory=dict)  # animal -> copies of each marker; NaN is a missing call
    genomic: dict = field(default_factory=dict)  # the job's [genomic]
    genotype_file: str | None = None
    gamma: np.ndarray | None = None  # of the metafounders, which are the years of birth
    marker_weights: np.ndarray | None = None

    def matrix_rows(self):
        """Return {matrix: [(term, degree, trait)]} in the documented order."""
        rows = {}
        for trait, terms in self.traits.items():
            for term in terms:
                if term.matrix:
                    rows.setdefault(term.matrix, []).extend((term, degree, trait) for degree in term.degrees)
        for listed in rows.values():
            effects = ["animal", "maternal", "sire", *(term.columns for term, _, _ in listed)]
            listed.sort(
                key=lambda row: (effects.index(row[0].columns if row[0].kind == "iid" else row[0].kind), row[1])
            )
        return rows

    def job(self, **sections):
        shuffled = [self.pedigree[at] for at in np.random.default_rng(0).permutation(len(self.pedigree))]
        data = {"records": pa.Table.from_pylist(self.records)}
        job = {
            "data": data,
            "traits": {name: " + ".join(term.text for term in terms) or "1" for name, terms in self.traits.items()},
            "variances": {name: matrix.tolist() for name, matrix in self.variances.items()},
            "weights": self.weights,
        }
        if any(term.kind in ("animal", "maternal", "sire") for terms in self.traits.values() for term in terms):
            data["pedigree"] = pa.table(
                dict(zip(("id", "sire", "dam", "born"), zip(*shuffled, strict=True), strict=True))
            )
            job["pedigree"] = self.options
        if self.genotypes:
            data["genotypes"], job["genomic"] = self.genotype_file, KEEP_ALL | self.genomic
        return job | sections

    def with_single_records(self, keep_unknown=False):
        """Keep each animal's last record, and with `keep_unknown` the last of those without an animal."""
        self.records = list({row["id"]: row for row in self.records if row["id"] or keep_unknown}.values())
        return self

    def with_metafounders(self, folder, seed=0):
        years = sorted({row[3] for row in self.pedigree if None in row[1:3]})
        frequencies = np.random.default_rng(seed).uniform(0.05, 0.95, (8, len(years)))
        self.gamma = (2 * frequencies - 1).T @ (2 * frequencies - 1) / 8 + 0.3
        lines = [
            ",".join(["", *years]),
            *(",".join([year, *map(str, row)]) for year, row in zip(years, self.gamma, strict=True)),
        ]
        (folder / "gamma.csv").write_text("\n".join(lines) + "\n")
        kept = {key: value for key, value in self.options.items() if key == "selfing"}
        self.options = kept | {"group_by": ["born"], "group_type": "metafounder", "gamma": str(folder / "gamma.csv")}
        return self

    def with_genotypes(self, folder, animals=25, markers=40, seed=0, **genomic):
        """Drop genes down the pedigree, and genotype some animals. The last is a clone of the first."""
        rng = np.random.default_rng(seed)
        frequency, genes = rng.uniform(0.2, 0.8, markers), {}
        for animal, *parents, _ in self.pedigree:
            genes[animal] = [
                np.where(rng.random(markers) < 0.5, *genes[parent]) if parent else rng.random(markers) < frequency
                for parent in parents
            ]
        chosen = rng.choice(list(genes), animals, replace=False).tolist()
        copies = np.array([np.sum(genes[animal], axis=0) for animal in chosen], float)
        copies[1:][rng.random((animals - 1, markers)) < 0.02] = np.nan
        copies[-1] = copies[0]
        self.genotypes, self.genomic = dict(zip(chosen, copies, strict=True)), genomic
        self.genotype_file = str(write_bed(folder / "chip", copies, chosen))
        return self


def covariance(rng, size):
    root = rng.normal(size=(size, size + 2))
    return root @ root.T / (size + 2) + 0.3 * np.eye(size)


def random_pedigree(rng, size, selfing=False):
    rows = []
    for index in range(size):
        parents = [None, None]
        for sex in (0, 1):
            if index >= 6 and rng.random() < 0.85:
                parents[sex] = f"A{2 * rng.integers(max(0, index // 2 - 12), index // 2) + sex}"
        if selfing and rng.random() < 0.3:
            parents[1] = parents[0]
        rows.append((f"A{index}", *parents, str(2000 + 3 * index // size)))
    return rows


def make_scenario(traits, seed=0, animals=60, records=150, missing=0.2, weighted=False, **options):
    """Simulate loosely from the model, so that estimates of the variances are of a usual size."""
    rng = np.random.default_rng(seed)
    pedigree = random_pedigree(rng, animals, options.get("selfing", False))
    merit = {None: np.zeros(len(traits))}
    for animal, sire, dam, _ in pedigree:
        merit[animal] = (merit[sire] + merit[dam]) / 2 + 0.8 * rng.normal(size=len(traits))
    rows = []
    for _ in range(records):
        animal, sire, dam, _ = pedigree[rng.integers(4, animals)]
        row = {"id": animal, "sire": sire, "dam": dam or "0", "age": rng.normal(3, 1), "dim": rng.uniform(*DIM_RANGE)}
        for column, levels in (("herd", 3), ("year", 3), ("sex", 2), ("parity", 3), ("litter", 12)):
            row[column] = f"{column[0]}{rng.integers(levels)}"
        row["weight"] = rng.uniform(0.3, 3)
        for at, trait in enumerate(traits):
            value = 10 * (at + 1) + merit[animal][at] + int(row["herd"][1]) + rng.normal()
            row[trait] = None if len(traits) > 1 and rng.random() < missing else value
        if rng.random() < 0.1:
            row[str(rng.choice(["id", "sex", "age", "litter", "weight"]))] = None
        rows.append(row)
    weights = dict.fromkeys(list(traits)[:2], "weight") if weighted else {}
    scenario = Scenario(pedigree, rows, traits, weights=weights, options=options)
    scenario.variances = {name: covariance(rng, len(listed)) for name, listed in scenario.matrix_rows().items()}
    scenario.variances["residual"] = covariance(rng, len(traits))
    return scenario


def random_scenario(seed):
    rng = np.random.default_rng([1, seed])
    choices = [[ANIMAL_CURVE, PERMANENT_CURVE], [ANIMAL_CURVE]] if rng.random() < 0.2 else _RANDOM_CHOICES
    traits = {
        f"y{at}": _FIXED_CHOICES[rng.integers(len(_FIXED_CHOICES))] + choices[rng.integers(len(choices))]
        for at in range(rng.integers(1, 4))
    }
    options = PEDIGREE_OPTIONS[rng.integers(8)]
    return make_scenario(traits, seed, weighted=rng.random() < 0.4, **options)
