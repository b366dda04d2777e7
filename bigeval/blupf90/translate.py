"""From BLUPF90's parameters to an ordinary job, with its tables and the way back from its results."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bigeval.blupf90.fields import read_fields
from bigeval.blupf90.levels import TABLES, OriginalIds
from bigeval.blupf90.options import Option, Request
from bigeval.blupf90.parameters import Parameters
from bigeval.blupf90.records import RecordWriter
from bigeval.blupf90.structures import MENDELIAN, Structure, level_count, write_pedigree, write_user_matrix
from bigeval.blupf90.terms import Term, Terms, trait_name
from bigeval.blupf90.text import Line, Matrix
from bigeval.errors import InputError
from bigeval.findings import Findings
from bigeval.job.job import Job, Origin, load_job
from bigeval.job.model import MatrixRow, Model, build_model
from bigeval.job.variances import SLOPES, read_variances

_COMPONENT = re.compile(r"\b([GR])((?:_\d{1,9})+)\b", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True)
class _TranslatedOrigin(Origin):
    """Points a fault in the job at the line of the parameter file that the key came from."""

    places: Mapping[tuple[str, ...], Line] = field(default_factory=dict)

    def fault(self, keys: Sequence[str], problem: str, code: str = "job-key") -> InputError:
        for depth in range(len(keys), 0, -1):
            if line := self.places.get(tuple(keys[:depth])):
                return line.fault(f"[{keys[0]}] {' '.join(keys[1:2])} of the job, which comes from here: {problem}")
        return super().fault(keys, problem, code)


def _check_ids(parameters: Parameters, ids: OriginalIds, found: Findings) -> None:
    for effect in parameters.owners:
        if any(effect.classes) and ids.of(effect, 0) is None:
            found.warn(
                "blupf90-ids-lacking",
                effect.line.says(f"{TABLES} has no IDs that fit this effect. Its levels are shown."),
            )


class Translation:
    """Writes the job's tables to `folder`. Paths in `content` are relative to `home`, where the job will lie."""

    def __init__(self, parameters: Parameters, request: Request, folder: Path, home: Path, found: Findings) -> None:
        self.parameters, self.request, self._home = parameters, request, home
        self._places = dict(request.places)
        self._terms = Terms(parameters, (), request.estimates, found)
        ids = OriginalIds(parameters)
        self._structures = self._write_structures(ids, folder, found)
        records, writer = folder / "records.parquet", RecordWriter(parameters, request, ids, self._structures)
        counts = writer.write(self._terms, records)
        if writer.gaps:  # only the data could tell
            self._terms = Terms(parameters, set(writer.gaps), request.estimates, Findings())
            counts = writer.write(self._terms, records)
        found.extend(counts.items)

        lines = {trait_name(trait): self._terms.model_line(trait) for trait in parameters.traits}
        self.content: dict[str, Any] = {"data": {"records": self._relative(records)}, "traits": lines}
        self._places["traits",] = parameters.effects[0].line
        if weights := {trait_name(at): f"weight{column}" for at, column in enumerate(parameters.weights) if column}:
            self.content["weights"] = weights
        self._add_structures()
        self._by_text = {(term.text, term.trait): term for term in self._terms.terms}
        self.model: Model = build_model(self.job())
        # For each matrix of the job, the rows of BLUPF90's matrix that it holds.
        self.rows = {name: [self._row(name, row) for row in rows] for name, rows in self.model.matrices.items()}
        self.rows["residual"] = list(parameters.traits)
        self._add_variances()
        read_variances(self.job(), self.model)
        self.content |= {name: dict(keys) for name, keys in request.sections.items()}
        if request.genotypes:
            self._add_genotypes(request.genotypes)
        if request.residual_columns:
            self._add_residual_regression()
        if request.estimates:
            self._add_reml()
        self.job()  # refuses values that the job does not allow
        if request.original_ids or request.accuracy_ids:
            _check_ids(parameters, ids, found)

    def job(self, path: Path | None = None, text: str = "") -> Job:
        """`path` and `text` are those of its file, once it has one."""
        return load_job(self.content, _TranslatedOrigin(path, text, self._places))

    def term(self, text: str, trait: int) -> Term:
        return self._by_text[text, trait]

    def matrix(self, name: str) -> Matrix:
        return self.parameters.residual if name == "residual" else self._terms.matrices[name].covariances

    def effects_of(self, name: str) -> tuple[int, ...]:
        return self._terms.matrices[name].effects

    def _row(self, name: str, row: MatrixRow) -> int:
        return self.parameters.row(self._terms.matrices[name], self.term(row.term.text, row.trait).owner, row.trait)

    def _relative(self, path: Path) -> str:
        return path.as_posix() if path.is_absolute() else Path(os.path.relpath(path, self._home)).as_posix()

    def _write_structures(self, ids: OriginalIds, folder: Path, found: Findings) -> dict[Path | None, Structure]:
        parameters, structures = self.parameters, dict[Path | None, Structure]()
        for name, group in self._terms.matrices.items():
            levels, same = level_count(parameters, group), structures.get(group.file)
            if same and len(same.listed) != levels + 1:
                raise group.line.fault(
                    f"the effects on {group.file} need the same levels. Give {len(same.listed) - 1}."
                )
            if group.has_pedigree and not same:
                labels = ids.labels(parameters.owner(group.effects[0]), 0)
                structures[group.file] = write_pedigree(group, levels, labels, folder / "pedigree.parquet", found)
            elif group.file and not same:
                structures[group.file] = write_user_matrix(group, levels, folder / f"{name}.parquet")
            elif same and group.has_pedigree != (same.table.stem == "pedigree"):
                raise group.line.fault(f"{group.file} cannot be both a pedigree and a matrix. Correct one type.")
        return structures

    def _add_structures(self) -> None:
        for name, group in self._terms.matrices.items():
            if group.file is None:
                continue
            structure = self._structures[group.file]
            if not group.has_pedigree:
                given = {"file": self._relative(structure.table), "inverse": group.kind == "user_file"}
                self.content.setdefault("relationships", {})[name] = given
                self._places["relationships", name] = group.line
                continue
            self.content["data"]["pedigree"] = self._relative(structure.table)
            self._places["pedigree",] = group.line
            keys: dict[str, Any] = {"mendelian_variance": MENDELIAN} if structure.has_codes else {"inbreeding": False}
            keys |= {"kind": "sire-mgs"} if group.kind == "add_sire" else {}
            if structure.parent_groups and any(term.text.startswith("maternal(") for term in self._terms.terms):
                keys["groups_in_records"] = False  # in BLUPF90 a dam of 0 is no effect at all
            self.content["pedigree"] = keys | ({"groups": structure.parent_groups} if structure.parent_groups else {})

    def _add_variances(self) -> None:
        self.content["variances"] = {}
        for name, rows in self.rows.items():
            values = self.matrix(name).values[np.ix_(rows, rows)]
            self.content["variances"][name] = values.tolist() if len(rows) > 1 else values.item()
            self._places["variances", name] = self.matrix(name).line

    def _add_genotypes(self, option: Option) -> None:
        group = self._terms.matrices.get("genetic")
        if group is None or group.kind == "add_sire":
            raise option.line.fault("genotypes need an effect with an animal pedigree. Add one, or remove the line.")
        if self._structures[group.file].parent_groups and not self.request.exact_groups:
            raise option.line.fault(
                "parent groups in the inverse of A alone, BLUPF90's default with genotypes, are not supported. "
                "To have them in all of the inverse of H, add OPTION exact_upg."
            )
        name, *given = option.words(1, 2)
        self.content["data"]["genotypes"] = self._relative(option.line.file_named(name))
        if not self.parameters.is_renumbered:
            numbers = option.line.file_named(given[0] if given else f"{name}_XrefID")
            listed = self._structures[group.file].listed
            for fields in read_fields(numbers):
                animals = fields.integers(1, "an animal", 1, len(listed) - 1)
                fields.refuse(~listed[animals], 1, f"is not listed in {group.file}. Renumber the files together.")
            self.content["genomic"]["cross_reference"] = self._relative(numbers)

    def _add_residual_regression(self) -> None:
        """exp(b0 + b x) is the job's residual variance, exp(b0), times exp(slopes x)."""
        request, traits, line = self.request, len(self.parameters.traits), self._places["residual",]
        columns, starts = (
            np.reshape(values, (-1, traits)) for values in (request.residual_columns, request.residual_starts)
        )
        if (columns != columns[:, :1]).any():
            raise line.fault("a covariate whose column differs by trait is not supported. Give one for all.")
        self.content["residual"] = {"log_linear": [f"x{column}" for column in columns[:, 0]]}
        given = self.parameters.residual.values
        spread = np.exp(starts[0] / 2) if request.has_residual_intercept else np.ones(traits)
        scale = spread / np.sqrt(given.diagonal())
        residual = given * np.outer(scale, scale)
        np.fill_diagonal(residual, spread**2)
        self.content["variances"] |= {"residual": residual.tolist(), SLOPES: starts[-len(columns) :].T.tolist()}

    def _add_reml(self) -> None:
        hold = {
            name: np.where(np.array(values) == 0, np.array(0, object), "free").tolist()
            for name, values in self.content["variances"].items()
            if name != SLOPES and not np.all(values)
        }
        if self.request.residual_columns and not self.request.has_residual_intercept:
            residual = hold.setdefault(
                "residual", [["free"] * len(self.rows["residual"]) for _ in self.rows["residual"]]
            )
            for trait, row in enumerate(residual):
                row[trait] = 1.0
        functions = {}
        for option in self.request.functions:
            label, formula = option.words(2)
            if label in functions:
                raise option.line.fault(f"another function is called {label}. Give this one its own label.")
            functions[label] = self._formula(formula, option.line)
            self._places["reml", "functions", label] = option.line
        self.content["reml"] |= {key: value for key, value in (("hold", hold), ("functions", functions)) if value}

    def _formula(self, formula: str, line: Line) -> str:
        def component(match: re.Match[str]) -> str:
            numbers = [int(number) for number in match[2].split("_")[1:]]
            effects, traits = numbers[:-2], [trait - 1 for trait in numbers[-2:]]
            valid = all(trait in parameters.traits for trait in traits)
            valid &= all(1 <= effect <= len(parameters.effects) for effect in effects)
            if valid and match[1].upper() == "R" and len(numbers) == 2:
                return f"residual[{traits[0] + 1},{traits[1] + 1}]"
            if valid and match[1].upper() == "G" and len(numbers) == 4:
                owners = [parameters.owner(effect) for effect in effects]
                for name, group in self._terms.matrices.items():
                    if all(owner.number in group.effects for owner in owners):
                        rows = [parameters.row(group, *pair) for pair in zip(owners, traits, strict=True)]
                        if not set(rows) <= set(self.rows[name]):
                            return "0"
                        return f"{name}[{self.rows[name].index(rows[0]) + 1},{self.rows[name].index(rows[1]) + 1}]"
            raise line.fault(f"the model has no {match[0]}. Write G_effect_effect_trait_trait or R_trait_trait.")

        parameters = self.parameters
        return _COMPONENT.sub(component, re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", formula).replace("**", "^").lower())
