"""What `bigeval predict` needs of each animal, beside the marker effects. docs/genomics.md has the method.

Given the genotyped animals' values, another's is its regression on them plus a deviation. The records of ungenotyped
animals tell something of that deviation, and a new genotype will tell more.
"""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import scipy.optimize

from bigeval.analyses.marker_effects import Route, as_route
from bigeval.analyses.reliability.accuracy import block_covariance
from bigeval.analyses.study import Study
from bigeval.analyses.trait_records import effect_row, inherited_effects
from bigeval.data.store.dataset import Dataset
from bigeval.data.tables.arrays import from_numpy, string_array
from bigeval.inference.draws import draw
from bigeval.inference.solve_many import Rows, Solve, solve_many
from bigeval.job.factors import ANIMALS
from bigeval.kernels import pedigree as kernels
from bigeval.mme.design import Block
from bigeval.mme.equations import Equations
from bigeval.mme.overlap import SharedRows
from bigeval.results.prediction_parts import PARTS, TABLE, columns_of
from bigeval.results.result import Result, Table
from bigeval.results.tables import breeding_value_scale
from bigeval.runtime.memory_plan import Array
from bigeval.runtime.vector_file import Vector
from bigeval.summary import PredictedEffect

_HOLD = 1e12
_MOST_SAMPLES, _ENOUGH_ANIMALS, _TOLERANCE, _SEED = 16, 20_000, 1e-4, 1


def declare_parts(block: Block) -> Array:
    return Array("parts for predictions", (block.level_rows.stop, len(PARTS) * block.inherited + 1), np.float32)


def prediction_parts(study: Study) -> Result:
    block, variances = study.animal_block, block_covariance(study.animal_block, study.problem.variances).diagonal()
    width = declare_parts(block).shape[1]
    parts, (seen, own) = study.runner.where_solved(study.problem, partial(_parts, variances), [study.solutions], width)
    seen = seen if study.job.settings.reliability is None else _simulated_mendelian_squares(study, own.shape[1])
    described: list[PredictedEffect] = []
    for column, effect in enumerate(inherited_effects(study.design)):
        scale = breeding_value_scale(effect)
        base = scale * study.base.means[column] if study.base else 0.0
        # G alone has a scale of its own, and the variance within metafounders is less than the genetic one.
        size = study.scales[effect.term.matrix or ""]
        of_g, within = (1.0, size) if study.problem.dataset.pedigree else (size, 1.0)
        reliability = _without_own_records(seen[column] / variances[column] / of_g, own[column] * of_g)
        row = {
            "base": float(base),
            "variance": scale**2 * variances[column],
            "within": within,
            "reliability": reliability,
        }
        described.append({**effect_row(study.design, effect), **row})  # type: ignore[typeddict-item]
    schema = pa.schema(
        {"animal": pa.string(), "is_group": pa.bool_()} | dict.fromkeys(columns_of(len(described)), pa.float32())
    )
    settings = study.problem.pedigree_settings.model_dump(include={"kind", "group_by", "group_by_parent", "selfing"})
    summary = {"effects": described, "pedigree": settings if study.problem.dataset.pedigree else None}
    table = Table(schema, _batches(study.problem.dataset, study.design.group_labels, parts, schema))
    return Result({"prediction": summary}, {TABLE: table})  # type: ignore[typeddict-item]


def _parts(
    variances: np.ndarray, equations: Equations, solutions: np.ndarray
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Return the table's rows, `_mean_squares`, and each genotyped animal's information on its Mendelian term."""
    block, route, prior = (
        equations.design.blocks[0],
        as_route(equations.first_relationship),
        equations.priors[0].by_pedigree,
    )
    pedigree, x, parts = route.pedigree, block.of(solutions[0])[:, : block.inherited], declare_parts(block).zeros()
    s, (effects, constants) = route.without_groups(x), route.marker_effects(x)
    polygenic, gathered = s - route.products.times(effects) - constants, []
    parts[:, 0] = open_ = _given_genotyped(route, prior.shared, np.zeros(pedigree.size))[0]
    sire, dam = (np.append(open_, 0)[parent[route.genotyped]] for parent in (pedigree.sire, pedigree.dam))
    deviations = 1 / pedigree.precision[route.genotyped] + sire / 4 + pedigree.dam_share**2 * dam  # their variances
    weights = np.split(route.ancestry.times_inverse(np.hstack([polygenic, s])), 2, axis=1)
    for column, effect in enumerate(inherited_effects(equations.design)):
        own, scale = parts[:, 1 + column * len(PARTS) :].T, breeding_value_scale(effect)
        apart = pedigree.from_groups(x[:, [column]])[:, 0] if route.groups_apart else 0.0
        for at, each in enumerate(weights):
            own[at] = scale * (route.base.multiply(route.placed(each[:, [column]]))[:, 0] + apart)
        own[2] = scale * x[: pedigree.size, column] - own[1]
        left, information = _given_genotyped(
            route, prior.shared, _own_information(equations, column) * variances[column]
        )
        own[3] = (open_ - left).clip(0)
        gathered.append(information * deviations)
    return parts.ravel(), (_mean_squares(route, s), np.array(gathered))


def _own_information(equations: Equations, column: int) -> np.ndarray:
    """The scale of the stopping rule has it, beside the prior's diagonal."""
    prior = equations.priors[0].by_pedigree
    with np.errstate(divide="ignore"):
        diagonal = prior.block.of(equations.scale)[:, column].astype(np.float64) ** -2
    return np.nan_to_num(diagonal - prior.precision[column, column] * prior.inverse_diagonal(), posinf=0.0).clip(0)


def _given_genotyped(route: Route, shared: SharedRows, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's rough variance when the genotyped animals are known, and the information that those gather."""
    pedigree, held = route.pedigree, np.append(np.arange(route.groups_apart), route.genotyped)
    pivots, gains = np.empty((2, pedigree.size), np.float32)
    gathered = information.copy()
    information[held] += _HOLD
    for each in (gathered, information):
        shared.eliminate(partial(kernels.factor, pedigree.links, 1.0, each, pivots, gains), each)
    pivots[held] = 0.0
    kernels.add_parents_variances(pedigree.links, gains, pivots)
    return pivots, gathered[route.genotyped]


def _simulated_mendelian_squares(study: Study, genotyped: int) -> np.ndarray:
    """Those of the real solutions swell under selection, so a job with reliabilities takes them from simulated data."""
    count = min(_MOST_SAMPLES, -(-_ENOUGH_ANIMALS // genotyped))
    into = Rows(np.empty((count, study.animal_block.inherited)))
    return solve_many(
        study.runner, study.problem, _simulated_squares, range(count), into, _TOLERANCE, here=True
    ).rows.mean(axis=0)


def _simulated_squares(equations: Equations, solve: Solve, samples: range) -> np.ndarray:
    block, route, (bs, us) = (
        equations.design.blocks[0],
        as_route(equations.first_relationship),
        draw(equations, _SEED, samples),
    )
    us -= solve(bs)
    return np.array([_mean_squares(route, route.without_groups(block.of(u)[:, : block.inherited])) for u in us])


def _mean_squares(route: Route, s: np.ndarray) -> np.ndarray:
    """Return the mean square of the genotyped animals' estimated Mendelian terms, each over its standard deviation."""
    return np.einsum("ia,ia->a", s, route.ancestry.times_inverse(s)) / len(s)


def _without_own_records(reliability: float, information: np.ndarray) -> float:
    """Return the reliability of a Mendelian term from the markers alone, given the mean with each one's information."""

    def excess(rho: float) -> float:
        return float(np.mean(1 - (1 - rho) / (1 + (1 - rho) * information))) - min(reliability, 0.99)

    return 0.0 if excess(0.0) >= 0 else float(scipy.optimize.brentq(excess, 0.0, 1.0, xtol=1e-6))


def _batches(dataset: Dataset, groups: list[str], parts: Vector, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    start, width = 0, len(schema) - 2
    for labels in itertools.chain([string_array(groups)] * bool(groups), dataset.label_batches(ANIMALS)):
        columns = [labels, from_numpy(np.full(len(labels), start < len(groups)))]
        rows = parts[start * width : (start + len(labels)) * width].reshape(-1, width)
        yield pa.record_batch([*columns, *map(from_numpy, rows.T.copy())], schema=schema)
        start += len(labels)
