"""Works out which way round a marker table is, and which of its columns hold labels, calls, or something else."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from bigeval.data.genotypes.coding import Coding
from bigeval.data.genotypes.letters import pair_of
from bigeval.data.genotypes.raw import named_alleles
from bigeval.data.store.labels import LabelCoder
from bigeval.data.tables.arrays import string_array
from bigeval.data.tables.header import counts_rows, find_column, has_digit, is_number
from bigeval.errors import InputError, counted, some_of
from bigeval.findings import Finding, note, warning
from bigeval.job.column_names import role_of

_FIRST, _LAST = 16, 6  # columns whose first cells are looked at
_PLINK_RAW = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
_PLINK_TRAW = ["CHR", "SNP", "(C)M", "POS", "COUNTED", "ALT"]
_RAW_NAME = re.compile(r"(.+)_([^_()]+?)(?:\(/(.+)\))?")  # snp_A, or snp_A(/G)
_OF_ANIMAL_IDS = re.compile(r"(sample|line|genotype|taxa|taxon|accession|entry|clone|variety)(id|name|)|gid|name")
_OF_MARKER_IDS = re.compile(r"(rs|snp|marker|locus|probe|probeset|variant)s?(id|name|)")
_OF_ANIMALS = re.compile(r"no|nr|num|row|index|pheno(type)?|trait|pop(ulation)?|batch|plate|chip|callrate|status|rep")
_OF_MARKERS = re.compile(
    r"alleles?|chr|chrom|chromosome|pos|position|bp|cm|strand|assembly|center|protlsid|assaylsid|panel(lsid)?|qccode"
    r"|snpalleles|chromo|genomebuild|counted|ref|alt|maf|lg|callrate|no|nr|index"
)
_CHROMOSOME = re.compile(r"chr|chrom|chromo|chromosome")


@dataclass(frozen=True)
class Known:
    """What the rest of the job tells of the labels: each yields batches of them."""

    animals: Callable[[], Iterable[pa.Array]] = tuple
    markers: Callable[[], Iterable[pa.Array]] = tuple


@dataclass
class Form:
    by_marker: bool  # a row is a marker
    label: int  # the column that names each row
    columns: list[int]  # of calls
    names: list[str]  # of those columns
    is_lettered: bool
    alleles: Sequence[Sequence[str]] | None = None  # where the names of the columns give them
    described: dict[str, int] = field(default_factory=dict)  # the columns of a row's chromosome and alleles
    notes: list[Finding] = field(default_factory=list)


def sampled_columns(names: Sequence[str]) -> list[int]:
    """Return the columns whose first cells `table_form` needs: the first, the last, and any with the name of IDs."""
    width, named = len(names), (at for at, name in enumerate(names) if not has_digit(name) and _names_ids(name))
    return sorted({*range(min(width, _FIRST)), *range(max(0, width - _LAST), width), *itertools.islice(named, _FIRST)})


def table_form(where: str, names: list[str], sample: dict[int, list[str]], coding: Coding, known: Known) -> Form:
    columns, asked = _Columns(names, sample, coding, known), coding.settings.id_column
    by_marker = coding.settings.markers_in_rows
    if by_marker is None:
        by_marker = asked is None and columns.have_markers_in_rows()
    others = columns.without_calls(by_marker=by_marker)
    if asked is not None:
        label = find_column(asked, names, where)
    elif by_marker:
        label = next((at for at in others if _OF_MARKER_IDS.fullmatch(_word(names[at]))), 0)
    else:
        label = columns.of_ids(where, others)
    others = [at for at in others if at != label]
    calls = sorted(set(range(len(names))) - {label, *others})
    if not calls or not all(names[at] for at in calls):
        unnamed = next((f"no name for column {at + 1}" for at in calls if not names[at]), "no markers")
        remedy = "Give a row for each animal: its ID, and then a column a marker."
        raise InputError(f"{where} has {unnamed}. {remedy}", code="genotype-file")
    form = Form(by_marker, label, calls, [names[at] for at in calls], columns.are_lettered)
    for at in [at for at in others if by_marker and _CHROMOSOME.fullmatch(_word(names[at]))][:1]:
        form.described["chromosome"] = at
    if names[:6] == _PLINK_TRAW:
        form.names, form.described = _without_families(form.names, known), form.described | {"allele": 4, "other": 5}
    elif names[:6] == _PLINK_RAW and all(parts := list(map(_RAW_NAME.fullmatch, form.names))):
        form.names, *alleles = ([part[at] or "" for part in parts if part] for at in (1, 2, 3))
        form.alleles = named_alleles(alleles)
    form.notes = _describe(where, form, names, others, sample)
    return form


class _Columns:
    """The evidence: the names, the sampled cells, and which of them the job knows as animals."""

    def __init__(self, names: list[str], sample: dict[int, list[str]], coding: Coding, known: Known) -> None:
        self._names, self._sample, self._coding, self._known = names, sample, coding, known
        last = [cell for at in sorted(sample)[1:][-_LAST:] for cell in sample[at] if cell not in coding.words]
        self.are_lettered = sum(bool(pair_of(cell, ())) for cell in last) > sum(map(coding.is_call, last))
        self._labelling = [at for at in sample if not at or self._holds_text(at) or _names_ids(names[at])]
        *hits, self._header_hits = _counts([*(sample[at] for at in self._labelling), names[1:]], known.animals)
        self._hits = dict(zip(self._labelling, hits, strict=True))

    def have_markers_in_rows(self) -> bool:
        names, in_rows = self._names, max(self._hits.values())
        if names[:6] == _PLINK_TRAW or list(map(_word, names[:2])) == ["rs", "alleles"]:
            return True
        # Markers that are only numbered meet numbered animals by chance.
        if not in_rows and self._header_hits > (len(names) / 2 if is_number(names[-1]) else 0):
            return True
        if in_rows and not self._header_hits:
            return False
        as_rows, as_header = _counts([self._sample[0], names[1:]], self._known.markers)
        if bool(as_rows) != bool(as_header):
            return bool(as_rows)
        return any(_OF_MARKER_IDS.fullmatch(_word(names[at])) for at in self._labelling)

    def without_calls(self, *, by_marker: bool) -> list[int]:
        """Text counts before the calls, or under a name without a digit. Elsewhere it is a fault, to be refused."""
        found: list[int] = []
        for at, name in enumerate(self._names):
            is_leading = at == len(found) and at < len(self._names) - 1
            if by_marker:
                is_named = bool(_OF_MARKERS.fullmatch(_word(name)) or _OF_MARKER_IDS.fullmatch(_word(name)))
            else:
                is_named = bool(_OF_ANIMALS.fullmatch(_word(name))) or role_of(name) == "other" or name.endswith("_HET")
                is_named |= (is_leading and role_of(name) is not None) or (at in self._sample and _names_ids(name))
            is_text = at in self._sample and (is_leading or not has_digit(name)) and self._holds_text(at)
            is_first = not at and not self._holds_calls(0)
            if is_named or is_text or is_first or name == "__index_level_0__":
                found.append(at)
        return found

    def of_ids(self, where: str, candidates: list[int]) -> int:
        def merit(column: int) -> tuple[bool, ...]:
            cells, name = self._sample[column], self._names[column]
            is_named, is_distinct = _names_ids(name), len(set(cells)) == len(cells)
            is_known = self._hits.get(column, 0) > 0 and (is_named or (is_distinct and not counts_rows(cells)))
            role = role_of(name)
            return role in (None, "animal"), is_known, role == "animal", is_named, is_distinct, not counts_rows(cells)

        last = len(self._names) - 1  # where pandas writes its index
        sampled = [at for at in candidates if at in self._sample] or [last] * (not self._holds_calls(last))
        if not sampled:
            raise InputError(
                f"{where}: the first column, '{self._names[0]}', holds calls. Put the animals' IDs first; an index of "
                "pandas is read only if it has a name.",
                code="genotype-file",
            )
        return max(sampled, key=merit)

    def _is_call(self, cell: str) -> bool:
        return pair_of(cell, self._coding.words) is not None if self.are_lettered else self._coding.is_call(cell)

    def _holds_calls(self, column: int) -> bool:
        cells = self._sample[column]
        return len(set(cells)) < len(cells) and all(map(self._is_call, cells))

    def _holds_text(self, column: int) -> bool:
        """One digit may be a code for a missing call, and is refused later with that advice."""
        cells = [cell for cell in self._sample[column] if cell not in self._coding.words]
        others = [cell for cell in cells if not self._is_call(cell) and not re.fullmatch(r"-?\d", cell)]
        return len(others) > len(cells) / 2 and (len(set(others)) > 1 or not is_number(others[0]))


def _word(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _names_ids(name: str) -> bool:
    return role_of(name) == "animal" or _OF_ANIMAL_IDS.fullmatch(_word(name)) is not None


def _counts(sets: Sequence[Sequence[str]], batches: Callable[[], Iterable[pa.Array]]) -> list[int]:
    known = _among([label for labels in sets for label in labels], batches)
    return [len(known.intersection(labels)) for labels in sets]


def _among(labels: Sequence[str], batches: Callable[[], Iterable[pa.Array]]) -> set[str]:
    coder = LabelCoder()
    codes, seen = coder.encode(string_array(labels)), np.zeros(len(labels) + 1, bool)
    for batch in batches():
        seen[coder.encode(batch, insert=False)] = True
    return set(itertools.compress(labels, seen[codes]))


def as_the_job_has_them(where: str, names: list[str], known: Known, notes: list[Finding]) -> list[str]:
    """Drop the families that PLINK put before the IDs, if the job knows the animals only without them."""
    if not all("_" in name for name in names) or _among(names, known.animals):
        return names
    bare = _without_families(names, known)
    if not _among(bare, known.animals):
        return names
    notes.append(note("file-layout", f"{where}: took its samples as family_ID, so {names[0]} is animal {bare[0]}."))
    return bare


def _without_families(names: list[str], known: Known) -> list[str]:
    """PLINK joins the family to the ID with an underscore, and either may hold more of them."""
    endings = [[name[at + 1 :] for at, sign in enumerate(name) if sign == "_"] or [name] for name in names]
    sure = _among([ending for each in endings for ending in each], known.animals)
    return [
        max(each, key=lambda ending: (name == f"{ending}_{ending}", ending in sure))
        for name, each in zip(names, endings, strict=True)
    ]


def _describe(
    where: str, form: Form, names: list[str], others: list[int], sample: dict[int, list[str]]
) -> list[Finding]:
    found = []
    if form.by_marker:
        found.append(note("file-layout", f"{where}: read a row as a marker, and the header as the animals' IDs."))
    elif form.label:
        message = f"{where}: took the IDs from the column '{names[form.label]}'. [genomic] id_column names another."
        found.append(note("file-layout", message))
    if others:
        listed = some_of([names[at] or f"column {at + 1}" for at in others], most=12)
        found.append(
            note("columns-left-out", f"{where}: left out {counted(len(others), 'column')} without calls: {listed}.")
        )
    numbered = sum(map(has_digit, form.names))
    for at in () if form.by_marker or numbered < max(10, 0.9 * len(form.names)) else form.columns:
        values = set(sample.get(at, ()))
        if not has_digit(names[at]) and len(values) == 2 and values != {"0", "2"} and not form.is_lettered:
            message = f"{where}: the column '{names[at]}' is used as a marker, but its name and its two values are "
            found.append(warning("column-doubtful", f"{message}unlike the others'. If it is none, delete it."))
    return found


def is_plain_marker_name(name: str) -> bool:
    """Tell whether a column of this name is a marker under this name, whatever else the table holds."""
    return has_digit(name) and not role_of(name) and not re.search(r"_([A-Z]+|\d)(\(/.*\))?$", name)
