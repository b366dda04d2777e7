"""Reads a job's records as a training set, and opens the workspace of a process."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigeval.analyses.index.batching import declare_task, plan_batching
from bigeval.analyses.index.kinship import ComputedKinship, Kinships
from bigeval.analyses.index.paths import Workspace
from bigeval.analyses.index.training import UNKNOWN, Incidence, Residuals, Target, Training
from bigeval.mme.chunks import Chunk, derive_chunk
from bigeval.mme.design import NONE, Design, Effect, effect_table
from bigeval.mme.fitted import fitted
from bigeval.mme.problem import Problem
from bigeval.mme.scales import Scales
from bigeval.relationship.protocol import Relationship
from bigeval.runtime.resources import Surroundings
from bigeval.runtime.threads import Threads


def target_effect(design: Design, trait: int) -> Effect | None:
    """Return a trait's direct or sire effect; of a random regression, the coefficient of degree 0."""
    effects = design.animal_block.effects if design.animal_block else ()
    own = [effect for effect in effects if effect.trait == trait and effect.degree == 0 and effect.term.is_genetic]
    return next((effect for kind in ("animal", "sire") for effect in own if effect.term.name == kind), None)


def _chunks(problem: Problem) -> Iterator[tuple[Chunk, np.ndarray, np.ndarray]]:
    """Yield each chunk with the row and the trait of its records."""
    for index in range(problem.dataset.chunk_count):
        chunk = derive_chunk(problem.dataset, problem.design, index)
        patterns = chunk.patterns if len(chunk.patterns) else np.zeros(chunk.size, np.int32)
        rows, traits = np.nonzero(problem.design.traits_seen()[patterns])
        yield chunk._replace(patterns=patterns), rows, traits


def read_training(problem: Problem, animal_slot: int, scales: Scales) -> Training:
    """Animals are coded as rows of the relationship matrix, in which parent groups come first."""
    design, block = problem.design, problem.design.animal_block
    assert block
    pieces, first = [], 0
    for chunk, rows, traits in _chunks(problem):
        root_weights = chunk.root_weights[traits, rows] if len(chunk.root_weights) else np.ones(len(rows))
        own = chunk.levels[:, rows].astype(np.int64), chunk.covariates[:, rows], chunk.patterns[rows]
        pieces.append((first + rows, traits.astype(np.int64), root_weights, *own))
        first += chunk.size
    row, trait, root_weights, levels, covariates, pattern = (
        np.concatenate(part, axis=-1) for part in zip(*pieces, strict=True)
    )

    def loading(effect: Effect) -> np.ndarray:
        reached = (trait == effect.trait) & (levels[effect.slot] >= 0)
        return reached * (1.0 if effect.covariate == NONE else covariates[effect.covariate])

    incidences, by_matrix = [], {}
    for place, own_block in enumerate(design.blocks):
        for name in own_block.matrices:
            by_matrix[name] = effects = [effect for effect in own_block.effects if effect.term.matrix == name]
            terms, is_genetic = list(map(own_block.terms_of, effects)), effects[0].term.is_genetic
            structure = place if is_genetic or name in problem.dataset.matrices else None
            first_rows = {term.slot: own_block.first_row(term) for shared in terms for term in shared}
            for slot, first_row in first_rows.items():
                loadings = np.array([sum(loading(term) * (term.slot == slot) for term in shared) for shared in terms])
                reached = loadings.any(axis=0)
                codes = np.where(reached, levels[slot], max(levels[slot, reached.argmax()], 0))
                incidences.append(Incidence(name, structure, codes + first_row * is_genetic, loadings))
    targets, own_loading = [], np.zeros(len(trait))
    for effect in (target_effect(design, at) for at in range(len(design.means))):
        name = (effect and effect.term.matrix) or ""
        targets.append(Target(name, by_matrix[name].index(effect)) if effect else None)
        own_loading += loading(effect) if effect else 0.0
    residuals = Residuals(
        row, root_weights, tuple(design.pattern_matrices), pattern, covariates[design.residual_covariates]
    )
    animal = np.where(levels[animal_slot] >= 0, levels[animal_slot] + block.groups, UNKNOWN)
    return Training(tuple(incidences), residuals, tuple(targets), trait, animal, own_loading, scales)


def fixed_part(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Return the solutions with every random part at zero. Animals keep what they owe to fixed parent groups."""
    design, block = problem.design, problem.design.animal_block
    assert block
    fixed = np.zeros(len(x))
    fixed[: design.fixed_size] = x[: design.fixed_size]
    if problem.has_fixed_groups:
        pedigree, shares = problem.load_pedigree(), np.zeros((block.level_rows.stop, block.inherited))
        assert pedigree
        shares[: block.groups] = block.of(x)[: block.groups, : block.inherited]
        block.of(fixed)[: len(shares), : block.inherited] = pedigree.inherit(shares)
    return fixed


def read_deviations(problem: Problem, fixed: np.ndarray) -> np.ndarray:
    design = problem.design
    effects, count = effect_table(design.effects), len(design.means)
    return np.concatenate(
        [
            (chunk.observed - fitted(chunk, effects, fixed, count))[traits, rows]
            for chunk, rows, traits in _chunks(problem)
        ]
    )


@dataclass(frozen=True)
class Recipe:
    problem: Problem
    animal_slot: int
    scales: Scales
    exact: bool


def open_workspace(recipe: Recipe, surroundings: Surroundings) -> Workspace:
    problem, training = recipe.problem, read_training(recipe.problem, recipe.animal_slot, recipe.scales)
    calls = min(problem.genotype_bytes, surroundings.memory // 4)
    # A structure is the place of its block of random effects.
    relationships = {at: each for at, each in enumerate(problem.load_relationships(Threads(), calls)) if each}
    sizes = len(training.trait), max(relationship.size for relationship in relationships.values()), recipe.exact
    batching = plan_batching(declare_task(*sizes).nbytes + surroundings.memory - calls, surroundings.threads, *sizes)
    storage = batching.block, batching.columns // len(relationships), surroundings.scratch
    kinships: Kinships = {
        at: ComputedKinship(partial(_multiply, relationships[at]), relationships[at].size, recorded, *storage)
        for at, recorded in training.recorded.items()
    }
    return Workspace(training, kinships, batching)


def _multiply(relationship: Relationship, x: np.ndarray) -> np.ndarray:
    return relationship.multiply(np.ascontiguousarray(x.T)).T
