"""What `bigeval predict` needs of each animal, beside the marker effects. docs/genomics.md has the method.

Given the genotyped animals' values, another's is its regression on them plus a deviation. The records of ungenotyped
animals tell something of that deviation, and a new genotype will tell more.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import scipy.optimize

from bigeval.analyses.marker_effects import Route, as_route, solved_effects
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
from bigeval.results.prediction_parts import PARTS, TABLE, columns_of
from bigeval.results.result import Result, Table
from bigeval.results.tables import breeding_value_scale
from bigeval.runtime.memory_plan import Array
from bigeval.summary import PredictedEffect

_HOLD = 1e12
_MOST_SAMPLES, _ENOUGH_ANIMALS, _TOLERANCE, _SEED = 16, 20_000, 1e-4, 1


def declare_parts(block: Block) -> Array:
    return Array("parts for predictions", (len(PARTS) * block.inherited + 1, block.level_rows.stop), np.float32)


def prediction_parts(study: Study) -> Result:
    block, route, (effects, constants) = study.animal_block, as_route(study.relationships()[0]), solved_effects(study)
    pedigree, x, parts = route.pedigree, block.of(study.x)[:, : block.inherited], declare_parts(block).zeros()
    s = route.without_groups(x)
    polygenic, seen = s - route.products.times(effects) - constants, _mendelian_squares(study, s)
    variances = block_covariance(block, study.problem.variances).diagonal()
    parts[0] = open_ = _given_genotyped(route, np.zeros(pedigree.size))[0]
    sire, dam = (np.append(open_, 0)[parent[route.genotyped]] for parent in (pedigree.sire, pedigree.dam))
    deviations = 1 / pedigree.precision[route.genotyped] + sire / 4 + pedigree.dam_share**2 * dam  # their variances
    weights = np.split(route.ancestry.times_inverse(np.hstack([polygenic, s])), 2, axis=1)
    described: list[PredictedEffect] = []
    for column, effect in enumerate(inherited_effects(study.design)):
        own, scale = parts[1:].reshape(block.inherited, len(PARTS), -1)[column], breeding_value_scale(effect)
        apart = pedigree.from_groups(x[:, [column]])[:, 0] if route.groups_apart else 0.0
        for at, each in enumerate(weights):
            own[at] = scale * (route.base.multiply(route.placed(each[:, [column]]))[:, 0] + apart)
        own[2] = scale * x[: pedigree.size, column] - own[1]
        left, information = _given_genotyped(route, _own_information(study, column) * variances[column])
        own[3] = (open_ - left).clip(0)
        base = scale * study.base.means[column] if study.base else 0.0
        # G alone has a scale of its own, and the variance within metafounders is less than the genetic one.
        size = study.scales[effect.term.matrix or ""]
        of_g, within = (1.0, size) if study.problem.dataset.pedigree else (size, 1.0)
        reliability = _without_own_records(seen[column] / variances[column] / of_g, information * deviations * of_g)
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
    table = Table(schema, _batches(study.problem.dataset, pedigree.group_labels, parts, schema))
    return Result({"prediction": summary}, {TABLE: table})  # type: ignore[typeddict-item]


def _own_information(study: Study, column: int) -> np.ndarray:
    """The scale of the stopping rule has it, beside the prior's diagonal."""
    equations, block = study.equations(), study.animal_block
    prior, pedigree = equations.priors[0].precision[column, column], as_route(equations.first_relationship).pedigree
    with np.errstate(divide="ignore"):
        diagonal = block.of(equations.scale)[: pedigree.size, column].astype(np.float64) ** -2
    return np.nan_to_num(diagonal - prior * pedigree.inverse_diagonal(), posinf=0.0).clip(0)


def _given_genotyped(route: Route, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's rough variance when the genotyped animals are known, and the information that those gather."""
    pedigree, held = route.pedigree, np.append(np.arange(route.groups_apart), route.genotyped)
    pivots, gains = np.empty((2, pedigree.size), np.float32)
    gathered = information.copy()
    kernels.factor(pedigree.links, 1.0, gathered, pivots, gains)
    information[held] += _HOLD
    kernels.factor(pedigree.links, 1.0, information, pivots, gains)
    pivots[held] = 0.0
    kernels.add_parents_variances(pedigree.links, gains, pivots)
    return pivots, gathered[route.genotyped]


def _mendelian_squares(study: Study, s: np.ndarray) -> np.ndarray:
    """Return the mean square of the genotyped animals' estimated Mendelian terms, each over its standard deviation.

    That of the real solutions swells under selection, so a job with reliabilities takes it from simulated data.
    """
    if study.job.settings.reliability is None:
        return _mean_squares(as_route(study.relationships()[0]), s)
    count = min(_MOST_SAMPLES, -(-_ENOUGH_ANIMALS // len(s)))
    into = Rows(np.empty((count, s.shape[1])))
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
    return np.einsum("ia,ia->a", s, route.ancestry.times_inverse(s)) / len(s)


def _without_own_records(reliability: float, information: np.ndarray) -> float:
    """Return the reliability of a Mendelian term from the markers alone, given the mean with each one's information."""

    def excess(rho: float) -> float:
        return float(np.mean(1 - (1 - rho) / (1 + (1 - rho) * information))) - min(reliability, 0.99)

    return 0.0 if excess(0.0) >= 0 else float(scipy.optimize.brentq(excess, 0.0, 1.0, xtol=1e-6))


def _batches(dataset: Dataset, groups: list[str], parts: np.ndarray, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    start = 0
    for labels in itertools.chain([string_array(groups)] * bool(groups), dataset.label_batches(ANIMALS)):
        columns = [labels, from_numpy(np.full(len(labels), start < len(groups)))]
        yield pa.record_batch([*columns, *map(from_numpy, parts[:, start : start + len(labels)])], schema=schema)
        start += len(labels)
