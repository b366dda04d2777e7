"""Writes the first job, with comments on what was guessed and on what to add."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from bigeval.data import tables
from bigeval.data.genotypes.formats import parts_of
from bigeval.data.tables.header import find_column
from bigeval.data.tables.sources import kind_of
from bigeval.data.tables.workbook import sheet_titles
from bigeval.errors import InputError, some_of
from bigeval.first_job.columns import Column, read_columns
from bigeval.first_job.model import Guess
from bigeval.job.terms import written
from bigeval.job.text import toml_key, toml_value

_LEAST_MATCHED = 0.2  # of a column's IDs, in the pedigree
_MOST_SHOWN = 12

Read = TypeVar("Read")


def write_first_job(
    records: Path, pedigree: Path | None, genotypes: Path | None, traits: Sequence[str], out: Path
) -> str:
    """Return its text."""
    if out.exists():
        raise InputError(f"{out} exists, and may hold work of yours. Give another --out.", code="would-replace-file")
    table, columns, sheet = _records(records, traits)
    sheets = {"records": sheet}
    if genotypes:
        parts_of(genotypes)
    names = [each.name for each in columns]
    named = [columns[find_column(name, names, table.name)] for name in traits]
    animal = next((each for each in columns if each.meaning == "animal"), None)
    if pedigree:
        ancestry, sheets["pedigree"] = _pedigree(pedigree, sheet if pedigree == records else None)
        animal = _animal_column(columns, ancestry, table.name)
    guess = Guess(columns, animal, named)
    if not guess.traits:
        raise InputError(
            f"No column of {table.name} looks like a trait: {some_of(names, most=30)}. Name one with --trait.",
            code="column-not-found",
        )
    if not pedigree and guess.animal and guess.first("sire") and guess.first("dam"):
        pedigree, sheets["pedigree"] = records, sheet
    if genotypes and not guess.animal:
        raise InputError(f"No column of {table.name} names the animals. Call it id.", code="column-not-found")
    files = {"records": records, "pedigree": pedigree, "genotypes": genotypes}
    paths = {key: Path(os.path.relpath(path, out.parent)).as_posix() for key, path in files.items() if path}
    text = "\n".join(_lines(guess, paths, sheets)) + "\n"
    with out.open("x", encoding="utf-8") as file:
        file.write(text)
    return text


def _on_sheets(path: Path, read: Callable[[str | None], Read], but: str | None = None) -> dict[str | None, Read]:
    """Read each sheet that can be read, if the file has several."""
    titles = (
        [title for title in sheet_titles(path) if title != but]
        if path.is_file() and kind_of(path) == "workbook"
        else []
    )
    found: dict[str | None, Read] = {}
    for title in titles if len(titles) > 1 or but else ():
        with contextlib.suppress(InputError):
            found[title] = read(title)
    return found or {None: read(None)}


def _records(path: Path, traits: Sequence[str]) -> tuple[tables.Table, list[Column], str | None]:
    """Of several sheets, it is the one with most measurements."""

    def read(sheet: str | None) -> tuple[tables.Table, list[Column], str | None]:
        def opened(missing: tuple[str, ...] = ()) -> tables.Table:
            return tables.open_table(path, tables.ReadOptions("records", missing, sheet=sheet), traits)

        table = opened()
        if not table.has_header:
            raise InputError(f"{table.name} has no header. Add a line that names its columns.", code="layout-unclear")
        return table, read_columns(table, opened), sheet

    def measurements(columns: list[Column]) -> float:
        return sum(each.filled * len(each.text) for each in columns if each.meaning == "measurement")

    return max(_on_sheets(path, read).values(), key=lambda found: measurements(found[1]))


def _pedigree(path: Path, but: str | None) -> tuple[tables.Table, str | None]:
    """Of several sheets, it is the one whose header says most."""

    def read(sheet: str | None) -> tables.Table:
        options = tables.ReadOptions("pedigree", sheet=sheet)
        return tables.open_pedigree(path, options, animal=None, sire=None, dam=None)[0]

    sheet, table = min(_on_sheets(path, read, but).items(), key=lambda found: len(found[1].layout.guessed))
    return table, sheet


def _animal_column(columns: list[Column], table: tables.Table, name: str) -> Column | None:
    """Numbers of any kind may match numbered animals, so a usual name counts for more than the share that match."""
    candidates = [each for each in columns if each.meaning in ("animal", "label", "measurement", "class")]
    assert table.layout.roles
    animal = table.layout.roles[0]
    ids = [each.text.drop_null().unique() for each in candidates]
    found = [0] * len(candidates)
    for batch in table.batches([animal], []):
        found = [count + _shared(own, batch.text[animal]) for count, own in zip(found, ids, strict=True)]
    scores = [
        (each.meaning == "animal" or each.name.casefold() == animal.casefold(), count, -at)
        for at, (each, count) in enumerate(zip(candidates, found, strict=True))
        if count >= _LEAST_MATCHED * each.levels
    ]
    if scores:
        return candidates[-max(scores)[2]]
    if any(each.meaning == "sire" for each in columns):
        return None
    raise InputError(
        f"No column of {name} holds the animals of {table.name}. Use the same IDs in both files.",
        code="ids-do-not-match",
    )


def _shared(ids: pa.Array, others: pa.Array) -> int:
    return pc.sum(pc.is_in(ids, others)).as_py() or 0


def _model(guess: Guess, trait: Column, is_related: bool) -> str:
    terms, sire = guess.fixed_terms(trait), guess.first("sire")
    if guess.animal and is_related:
        terms.append(f"animal({written(guess.animal.name)})")
    elif sire:
        terms.append(f"sire({written(sire.name)})")
    if guess.animal and guess.is_repeated(trait):
        terms.append(f'iid({written(guess.animal.name)}, name="pe")')
    return f"{toml_key(trait.name)} = {toml_value(' + '.join(terms) or '1')}"


def _lines(guess: Guess, paths: dict[str, str], sheets: dict[str, str | None]) -> Iterator[str]:
    is_related = len(paths) > 1
    yield "# A first job, guessed from the names and values of the columns. Make the model your own."
    yield "# `bigeval check` shows what it reads, and `bigeval schema` gives your editor every key."
    yield from ("", "[data]", *(f"{key} = {toml_value(path)}" for key, path in paths.items()))
    if codes := guess.missing_codes():
        yield f"missing = [{', '.join(map(toml_value, codes))}]    # these look like codes, not measurements"
    for role, sheet in sheets.items():
        yield from ("", f"[format.{role}]", f"sheet = {toml_value(sheet)}") if sheet else ()
    yield from ("", "[traits]", "# A bare name is a fixed class, a:b joins classes, and cov() is a regression.")
    for trait in guess.traits:
        if trait.numbers is None:
            levels = ", ".join(map(toml_value, sorted(trait.text.drop_null().unique().to_pylist())))
            name, model = _model(guess, trait, is_related).split(" = ", 1)
            yield f"{name} = {{ model = {model}, categories = [{levels}] }}    # put the categories in their order"
        else:
            yield _model(guess, trait, is_related)
    if guess.other_traits:
        yield "# These look like traits too. Each one more makes REML slower."
        yield from (f"# {_model(guess, trait, is_related)}" for trait in guess.other_traits[:_MOST_SHOWN])
    yield from _advice(guess, is_related)
    yield from ("", "[reml]           # estimate the variances. If you know them, give [variances] in its place")
    yield "[reliability]    # and tell how sure each solution is"
    yield from _further_sections(guess) if is_related else ()


def _advice(guess: Guess, is_related: bool) -> Iterator[str]:
    if (dam := guess.first("dam")) and guess.animal and is_related:
        yield f"# For a trait of young animals, add: + maternal({written(dam.name)}) + iid({written(dam.name)})"
    if (days := guess.first("days in milk")) and guess.animal and is_related:
        curve = f"animal({written(guess.animal.name)}):legendre({written(days.name)}, 2, 5, 305)"
        yield f"# For a curve for each animal, write {curve}, and likewise for iid()."
    if not (is_related or guess.first("sire")):
        yield "# With no pedigree or genotypes, there are no breeding values."
    models = " ".join(term for trait in guess.traits for term in guess.fixed_terms(trait))
    dates = [each.name for each in guess.all("date") if written(each.name) not in models]
    if dates and not guess.first("group", "year"):
        yield f"# The models mix all years. Add a column with the year of {dates[0]} to the records, and fit it:"
        yield "# without it, a change in feeding or weather passes for a genetic one."
    meanings = "group", "herd", "year", "season", "date", "days in milk", "age", "class", "label"
    if unused := [each.name for each in guess.all(*meanings) if written(each.name) not in models]:
        yield f"# Not in any model: {' '.join(some_of(unused, most=_MOST_SHOWN).split())}."


def _further_sections(guess: Guess) -> Iterator[str]:
    if herd := guess.first("herd"):
        yield from ("", "# [connectedness]    # can the animals of different herds be compared?")
        yield f"# group = {toml_value(written(herd.name))}"
    if year := guess.first("year", "date"):
        yield from ("", "# [trends]           # is the population improving?", f"# by = {toml_value(year.name)}")
