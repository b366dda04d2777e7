"""Writes BLUPF90's result files to the current folder."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from bigeval.blupf90.fields import LINES_AT_ONCE, decimals, digits, read_fields, replacing, write_lines
from bigeval.blupf90.levels import shown_ids
from bigeval.blupf90.options import Request
from bigeval.blupf90.parameters import Effect
from bigeval.blupf90.records import Records
from bigeval.blupf90.solutions import Solutions
from bigeval.data.tables.arrays import from_numpy

Column = Callable[[Effect, slice], np.ndarray]  # of an effect's levels, level by trait

_KEY_WIDTHS, _WIDTH = (4, 4, 10), 20


def output_names(request: Request) -> list[str]:
    original, residuals = ["solutions.orig"] * request.original_ids, ["yhat_residual"] * request.residuals
    return ["solutions", *original, *request.accuracies, *residuals]


def write_outputs(solutions: Solutions, request: Request) -> list[str]:
    """Return the names of the files."""
    owners = solutions.parameters.owners
    columns: dict[str, Column] = {"solution": lambda effect, levels: solutions.values[effect][levels]}
    accuracy = columns | {"acc": partial(solutions.reliabilities, with_inbreeding=request.accuracy_inbreeding)}
    if request.standard_errors:
        columns["s.e."] = lambda effect, levels: np.sqrt(solutions.pev[effect][levels])
    tables = {"solutions": (owners, columns, False)}
    if request.original_ids:
        tables["solutions.orig"] = owners, columns, True
    for name, effects in request.accuracies.items():
        in_order = [owner for owner in owners if owner in effects]
        tables[name] = in_order, accuracy, request.accuracy_ids and name == "acc_bf90"
    for name, table in tables.items():
        _write_table(Path(name), solutions, *table)
    if request.residuals:
        _write_residuals(Path("yhat_residual"), solutions, request.missing)
    return output_names(request)


def _write_table(
    path: Path, solutions: Solutions, effects: Sequence[Effect], columns: dict[str, Column], with_ids: bool
) -> None:
    traits = len(solutions.parameters.traits)
    keys = "trait effect level original_id " if with_ids else "trait/effect level  "
    with replacing(path) as file:
        file.write(f"{keys}{(' ' * 10).join(columns)}\n".encode())
        for effect in effects:
            step = max(LINES_AT_ONCE // traits, 1)
            for start in range(0, effect.levels, step):
                rows = slice(start, min(start + step, effect.levels))
                levels = np.arange(rows.start, rows.stop) + 1
                numbers = np.tile(np.arange(1, traits + 1), len(levels)), np.full(len(levels) * traits, effect.number)
                fields = [*map(digits, numbers), digits(np.repeat(levels, traits))]
                if with_ids:
                    by_trait = [shown_ids(solutions.ids.of(effect, trait), levels) for trait in range(traits)]
                    by_level = np.arange(len(levels) * traits).reshape(traits, -1).T.ravel()
                    fields.append(pa.concat_arrays(by_trait).take(from_numpy(by_level)))
                fields += [decimals(column(effect, rows).ravel()) for column in columns.values()]
                write_lines(file, fields, [*_KEY_WIDTHS, *[_WIDTH] * (len(fields) - len(_KEY_WIDTHS))])


def _write_residuals(path: Path, solutions: Solutions, missing: int) -> None:
    """One line for each of the data file: fitted values, then residuals. A missing trait has the missing code."""
    parameters = solutions.parameters
    with replacing(path) as file:
        for fields in read_fields(parameters.data):
            records = Records(fields, parameters, missing)
            fitted = np.zeros(records.seen.shape)
            for effect in parameters.effects:
                for trait in filter(effect.is_in, parameters.traits):
                    levels = records.levels(effect, trait)
                    values = solutions.values[parameters.owner(effect.number)][levels - 1, trait]
                    fitted[trait] += np.where(levels > 0, values * records.coefficients(effect, trait), 0)
            both = (np.where(records.seen, values, missing) for values in (fitted, records.observations - fitted))
            write_lines(file, [decimals(row) for rows in both for row in rows], [_WIDTH] * 2 * len(fitted))
