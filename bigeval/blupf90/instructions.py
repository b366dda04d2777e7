"""The parameter file of RENUMF90, here called its instructions."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bigeval.blupf90.parameters import nested_classes, parse_weights
from bigeval.blupf90.text import Cursor, Line, Matrix, is_real
from bigeval.findings import Findings
from bigeval.job.model import MAX_TRAITS

_OWN_KEYWORDS = ("COMBINE", "SKIP_HEADER", "TRAITS", "FIELDS_PASSED", "RESIDUAL_VARIANCE", "EFFECT")
_KEYWORDS = (
    *_OWN_KEYWORDS,
    *("DATAFILE", "WEIGHT(S)", "NESTED", "RANDOM", "OPTIONAL", "FILE", "FILE_POS", "SNP_FILE", "PED_DEPTH"),
    *("GEN_INT", "REC_SEX", "UPG_TYPE", "INBREEDING", "RANDOM_REGRESSION", "RR_POSITION"),
    *("(CO)VARIANCES", "(CO)VARIANCES_PE", "(CO)VARIANCES_MPE", "OPTION"),
)
# How many entries of FILE_POS each way of forming groups needs; the last must name a column.
_GROUP_TYPES = {"yob": 5, "in_pedigrees": 0, "in_ped": 0, "group": 6, "group_unisex": 6, "group_sex": 7}


@dataclass
class Ancestry:
    """What follows RANDOM animal."""

    line: Line
    optional: tuple[str, ...] = ()
    file: Path | None = None
    positions: tuple[int, ...] = (1, 2, 3, 0, 0, 0, 0)  # animal, sire, dam, recipient, year, group, dam's group
    genotypes: Path | None = None
    depth: int = 3
    generation_interval: float | None = None
    group_type: str | None = None
    cut_years: tuple[int, ...] = ()
    inbreeding: bool = False
    inbreeding_file: Path | None = None

    @property
    def needs_dams(self) -> bool:
        return "mat" in self.optional or "mpe" in self.optional


@dataclass
class Block:
    """An EFFECT and the keywords below it. The columns are by trait, with 0 for none."""

    line: Line
    classes: tuple[int, ...]
    covariates: tuple[int, ...]
    is_numeric: bool = False
    ancestry: Ancestry | None = None
    regressions: tuple[int, ...] = ()
    covariances: dict[str, Matrix] = field(default_factory=dict)  # "own", then "pe" and "mpe"; none if fixed


@dataclass(frozen=True)
class Instructions:
    combined: dict[int, tuple[int, ...]]
    data: Path
    skip: int
    traits: tuple[int, ...]
    passed: tuple[int, ...]
    weights: tuple[int, ...]
    residual: Matrix
    blocks: list[Block]
    options: list[Line]


def is_for_renumf90(lines: list[Line]) -> bool:
    """The first keyword that only one kind of file has decides."""
    keywords = (line.keyword for line in lines)
    telling = (*_OWN_KEYWORDS, "NUMBER_OF_TRAITS", "NUMBER_OF_EFFECTS", "OBSERVATION(S)")
    return next((keyword for keyword in keywords if keyword in telling), None) in _OWN_KEYWORDS


def parse_instructions(lines: list[Line], found: Findings) -> Instructions:
    cursor = Cursor(lines, _KEYWORDS)
    combined: dict[int, tuple[int, ...]] = {}
    while line := cursor.accept("COMBINE"):
        words = line.words[1:] or (line := cursor.value()).words
        columns = tuple(line.integer(word, "a column", 1) for word in words)
        if len(columns) < 2 or columns[0] in combined:
            raise line.fault("give a new column that no other COMBINE has, and then the columns to join.")
        combined[columns[0]] = tuple(part for column in columns[1:] for part in combined.get(column, (column,)))
    data = cursor.value_of("DATAFILE").file_named()
    skip = line.integer(line.text, "a number of lines") if (line := cursor.optional("SKIP_HEADER")) else 0
    line = cursor.value_of("TRAITS")
    traits = line.integers("the column of a trait", 1)
    if len(traits) > MAX_TRAITS:
        raise line.fault(f"there are more than {MAX_TRAITS} traits. Split the analysis.")
    passed = line.integers("a column", 1) if (line := cursor.value_or_blank("FIELDS_PASSED")) else ()
    weights = parse_weights(cursor, len(traits))
    cursor.expect("RESIDUAL_VARIANCE")
    residual = cursor.matrix(len(traits))
    cursor.expect("EFFECT")
    blocks = [_parse_block(cursor, len(traits), found)]
    while cursor.accept("EFFECT"):
        blocks.append(_parse_block(cursor, len(traits), found))
    for second in [block.ancestry for block in blocks if block.ancestry][1:]:
        raise second.line.fault("a second RANDOM animal is not supported. For a dam's effect, use OPTIONAL mat.")
    return Instructions(combined, data, skip, traits, passed, weights, residual, blocks, cursor.options("EFFECT"))


def _columns_and_words(line: Line, traits: int, usage: str) -> tuple[tuple[int, ...], list[str]]:
    if len(line.words) <= traits or is_real(line.words[traits]) or not is_real(line.words[traits - 1]):
        raise line.fault(f"give a column for each of the {traits} trait(s), and then {usage}.")
    return tuple(line.integer(word, "a column") for word in line.words[:traits]), [*line.words[traits:], ""]


def _parse_block(cursor: Cursor, traits: int, found: Findings) -> Block:
    line, none = cursor.value(), (0,) * traits
    columns, words = _columns_and_words(line, traits, "cross alpha, cross numer or cov")
    if line.choice(words[0], "type of effect", ("cross", "cov")) == "cross":
        block = Block(line, columns, none, _is_numeric(line, words[1]))
    elif nest := cursor.optional("NESTED"):
        nests, words = _columns_and_words(nest, traits, "alpha or numer")
        block = Block(line, nested_classes(nest, columns, nests), columns, _is_numeric(nest, words[0]))
    else:
        block = Block(line, none, columns)
    if random := cursor.optional("RANDOM"):
        _parse_random(cursor, block, random, found)
    return block


def _is_numeric(line: Line, word: str) -> bool:
    return line.choice("numer" if word == "numeric" else word, "type of column", ("alpha", "numer")) == "numer"


def _parse_random(cursor: Cursor, block: Block, line: Line, found: Findings) -> None:
    is_animal = line.choice(line.text.split()[0], "RANDOM", ("diagonal", "animal"), ("sire",)) == "animal"
    columns = set(block.classes) - {0}
    if len(columns) > 1 or (is_animal and not columns):
        raise block.line.fault("a random effect has one column of levels. Give the same for each trait, or 0.")
    optional: tuple[str, ...] = ()
    if is_animal:
        block.ancestry = _parse_ancestry(cursor, line, found)
        optional = block.ancestry.optional
    if regression := cursor.optional("RANDOM_REGRESSION"):
        regression.choice(regression.text, "RANDOM_REGRESSION", ("data",), ("legendre",))
        if any(block.covariates):
            raise regression.fault("a random regression belongs to a cross effect. Change cov above.")
        block.regressions = cursor.value_of("RR_POSITION").integers("the column of a covariate", 1)
    order = len(block.classes) * max(len(block.regressions), 1)
    for part in ("own", "pe", "mpe"):
        keyword = "(CO)VARIANCES" + ("" if part == "own" else f"_{part.upper()}")
        size = order * (2 if part == "own" and "mat" in optional else 1)
        heading = cursor.accept(keyword)
        if part not in ("own", *optional):
            if heading:
                raise heading.fault(f"{keyword} has no effect without OPTIONAL {part}. Add that, or remove this.")
        elif heading:
            block.covariances[part] = cursor.matrix(size)
        else:
            found.warn("blupf90-default", line.says(f"no {keyword} follows, so variances are 1 and covariances 0.1."))
            block.covariances[part] = Matrix(0.1 + 0.9 * np.eye(size), line)


def _parse_ancestry(cursor: Cursor, random: Line, found: Findings) -> Ancestry:
    ancestry = Ancestry(random)
    if line := cursor.optional("OPTIONAL"):
        ancestry.optional = tuple(line.choice(word, "OPTIONAL effect", ("pe", "mat", "mpe")) for word in line.words)
    if line := cursor.optional("FILE"):
        ancestry.file = line.file_named()
    if line := cursor.optional("FILE_POS"):
        ancestry.positions = (*line.integers("a column of the pedigree", 0, range(3, 8)), 0, 0, 0, 0)[:7]
        if not ancestry.positions[0]:
            raise line.fault("the first number is the column of the animal. Give one from 1.")
    if line := cursor.optional("SNP_FILE"):
        ancestry.genotypes = line.file_named()
    if not ancestry.file and not ancestry.genotypes:
        raise cursor.unexpected("FILE, with the pedigree")
    if line := cursor.optional("PED_DEPTH"):
        ancestry.depth = line.integer(line.text, "a number of generations")
    if line := cursor.optional("GEN_INT"):
        if len(line.words) != 3:
            raise line.fault("give three generation intervals: the least, the mean and the greatest.")
        ancestry.generation_interval = [line.real(word, "an interval in years", 0, 1000) for word in line.words][1]
        found.note(
            "blupf90-option-unused", line.says("the mean interval fills in birth years. The other two are not checked.")
        )
    if line := cursor.optional("REC_SEX"):
        found.note(
            "blupf90-option-unused",
            line.says("REC_SEX asks for a check that is not made. It does not change the answer."),
        )
    if line := cursor.optional("UPG_TYPE"):
        ancestry.group_type = line.choice(line.text, "UPG_TYPE", _GROUP_TYPES, ("internal",))
        needed = _GROUP_TYPES[line.text]
        if not ancestry.file or (needed and not all(ancestry.positions[min(needed - 1, 5) : needed])):
            raise line.fault(f"{line.text} needs a pedigree FILE, with {needed or 3} columns in FILE_POS. Add them.")
        if line.text == "yob":
            ancestry.cut_years = (line := cursor.value()).integers("a year")
            if sorted(set(ancestry.cut_years)) != list(ancestry.cut_years):
                raise line.fault("the years that part the groups must rise. Put them in order.")
    if line := cursor.optional("INBREEDING"):
        source, *name = line.text.split()
        ancestry.inbreeding = (
            line.choice(source, "INBREEDING", ("pedigree", "file", "no-inbreeding")) != "no-inbreeding"
        )
        if source == "file":
            ancestry.inbreeding_file = line.file_named(name[0]) if name else cursor.value().file_named()
    elif ancestry.file:
        found.note(
            "blupf90-default",
            random.says(
                "with no INBREEDING keyword, inbreeding is ignored. Recent releases of RENUMF90 allow for it "
                "by default: to match them, add INBREEDING with the value pedigree."
            ),
        )
    return ancestry
