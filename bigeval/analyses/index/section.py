"""Runs [index]: partitions if they are asked for, then the choice of lambda, then the candidates."""

from dataclasses import replace
from functools import partial

import numpy as np
import threadpoolctl

from bigeval.analyses.index import accuracy
from bigeval.analyses.index.batching import declare_task
from bigeval.analyses.index.components import principal_components
from bigeval.analyses.index.paths import (
    CURVE_TOLERANCE,
    TOLERANCE,
    Penalty,
    Solver,
    batch_width,
    lambda_grid,
    solve_batch,
)
from bigeval.analyses.index.reading import Recipe, fixed_part, open_workspace, read_deviations, read_training
from bigeval.analyses.index.refit import refit
from bigeval.analyses.index.request import Request, read_request
from bigeval.analyses.index.tables import Tables
from bigeval.analyses.index.training import Fit
from bigeval.analyses.index.validation import Folding, cross_validate, run_partitions, training_parts
from bigeval.analyses.reml.estimate import declare_fit
from bigeval.analyses.study import Study
from bigeval.data.memory import declare_batches
from bigeval.errors import counted
from bigeval.findings import Findings, log_progress
from bigeval.inference.needs import Needs
from bigeval.results.result import Result
from bigeval.results.tables import breeding_value_scale
from bigeval.runtime.memory_plan import Array
from bigeval.runtime.resources import Tasks
from bigeval.summary import IndexRow, IndexSummary, Mean

_MANY_RECORDS = 50_000


def check(study: Study) -> Request:
    request, found = read_request(study), Findings()
    records = sum(trait.records for trait in study.statistics.traits)
    for trait, candidates in request.candidates.items():
        name = study.design.model.traits[trait].name
        found.note("index", f"Index of {name}: {counted(len(candidates), 'candidate')}, from {records:,} records.")
    if records > _MANY_RECORDS:
        found.warn(
            "index-slow",
            f"[index] weighs all {records:,} records for each candidate, which may take very long. "
            "Name fewer candidates, and give lambda or a validation sample.",
        )
    study.found.publish(found)
    return request


def declare(study: Study, request: Request) -> Needs:
    design, records = study.design, sum(trait.records for trait in study.statistics.traits)
    rows = sum(block.width * (1 + len(block.effects)) for block in design.blocks) + len(design.means) + 6
    training, animals = Array("the index's records", (rows, records)), design.blocks[0].rows
    reml = study.job.settings.reml
    refits = declare_fit(study.problem, reml) if reml and request.section.partitions else Needs()
    return replace(
        refits,
        held=[*refits.held, training, Array("the index's records", (2 * request.section.partitions + 4, records))],
        per_process=[training * 4, declare_task(records, animals, request.exact)],  # each fit copies the loadings
        writing=[declare_batches(records * animals) * 0.2],
    )


def run(study: Study, request: Request) -> Result:
    return _Stage(study, request).run()


class _Stage:
    def __init__(self, study: Study, request: Request) -> None:
        self._study, self._request, self._section = study, request, request.section
        problem = study.problem
        self._training = read_training(problem, request.animal_slot, study.scales)
        self._fixed = fixed_part(problem, study.x)
        deviations = read_deviations(problem, self._fixed)
        self._whole = Fit(np.arange(len(deviations)), problem.variances, deviations)
        self._names = [trait.name for trait in problem.design.model.traits]
        self._h2 = {trait: self._training.heritability(problem.variances, trait) for trait in request.effects}
        self._summary: dict[int, IndexRow] = {trait: {"h2": h2} for trait, h2 in self._h2.items()}
        self._tables, self._found, self._converged = Tables(study), Findings(), True

    def run(self) -> Result:
        study, request, section = self._study, self._request, self._section
        fits = self._fit_partitions() if section.partitions else []
        recipe = Recipe(study.problem, request.animal_slot, study.scales, request.exact)
        with study.runner.opened(open_workspace, recipe) as tasks, threadpoolctl.threadpool_limits(1):
            (width,) = tasks(batch_width, [None])
            (grid,) = tasks(lambda_grid, [(section.alpha, section.steps, section.lambda_ratio)])
            solver = Solver(self._training, partial(tasks, solve_batch), width)
            if fits:
                self._judge(solver, grid, fits)
            for trait, penalty in self._choose(solver, grid).items():
                self._predict(solver, trait, np.append(grid[grid > penalty] if penalty else [], penalty))
            self._add_components(tasks)
        if solver.unconverged:
            self._fail(f"{counted(solver.unconverged, 'path')} did not meet the optimality conditions")
        study.found.publish(self._found)
        summary: IndexSummary = {
            "alpha": section.alpha,
            "criterion": section.criterion if isinstance(request.choice, Folding) else None,
            "partitions": section.partitions,
            "traits": {self._names[trait]: facts for trait, facts in self._summary.items()},
        }
        return Result({"index": summary}, self._tables.tables, converged=self._converged)

    def _fail(self, what: str) -> None:
        self._converged = False
        self._found.warn(
            "not-converged",
            f"NOT CONVERGED: in [index], {what}. Do not use these results. Look for a heritability near 0 or 1.",
        )

    def _penalties(self, lambdas: np.ndarray) -> dict[int, Penalty]:
        penalty = Penalty.for_curve(lambdas, self._section.alpha, self._request.exact)
        return dict.fromkeys(self._request.effects, penalty)

    def _fit_partitions(self) -> list[Fit]:
        section, fits = self._section, []
        shape = section.partitions, section.test_share, section.seed
        for number, records in enumerate(training_parts(self._training, list(self._request.effects), *shape), start=1):
            log_progress(f"Fitting partition {number} of {section.partitions}", (number - 1) / section.partitions)
            fit, converged = refit(self._study, self._training, self._request.animal_slot, records)
            fits.append(fit)
            if not converged:
                self._fail(f"the fit of partition {number} stopped short")
        return fits

    def _judge(self, solver: Solver, grid: np.ndarray, fits: list[Fit]) -> None:
        choice = self._request.choice
        if not isinstance(choice, Folding) and choice > 0:
            grid = np.union1d(grid, [choice])[::-1]
        method = choice.criterion if isinstance(choice, Folding) else "given"
        by_trait = run_partitions(solver, self._whole, fits, self._penalties(grid), choice)
        for trait, trials in by_trait.items():
            found = accuracy.assess(trials, self._h2[trait], method)
            for name in ("index", "gblup"):
                found.predictions[name] *= breeding_value_scale(self._request.effects[trait])
            self._tables.add("index_accuracy", {"trait": trait, "source": "test", **found.curve})
            self._tables.add("index_partitions", {"trait": trait, **found.partitions})
            self._tables.add("index_predictions", {"trait": trait, **found.predictions})
            self._summary[trait] |= {"accuracy": found.accuracy, "gain": found.gain}
            ours, theirs, gain = map(_shown, (found.accuracy[method], found.accuracy["gblup"], found.gain))
            self._found.note(
                "index",
                f"Accuracy for {self._names[trait]} over {counted(len(trials), 'partition')}: "
                f"index {ours}, GBLUP {theirs}, difference {gain}.",
            )

    def _choose(self, solver: Solver, grid: np.ndarray) -> dict[int, float]:
        choice, chosen = self._request.choice, {}
        if not isinstance(choice, Folding):
            return dict.fromkeys(self._request.effects, choice)
        for trait, curve in cross_validate(solver, self._whole, self._penalties(grid), choice).items():
            columns = accuracy.curve_columns(curve, self._h2[trait])
            self._tables.add("index_accuracy", {"trait": trait, "source": "cv", **columns})
            chosen[trait] = float(grid[best := curve.choose(choice.criterion)])
            if best == len(grid) - 1:
                self._found.warn(
                    "index-lambda-at-limit",
                    f"Index of {self._names[trait]}: the best lambda is the last on the grid, so GBLUP may be as good. "
                    "Compare the two in index_accuracy, or lower [index] lambda_ratio.",
                )
            elif not curve.active[:, best].any():
                self._found.warn(
                    "index-empty",
                    f"Index of {self._names[trait]}: no lambda predicted held-out records better than an empty "
                    "index does. Check the heritability and the animals' IDs, or give lambda.",
                )
        return chosen

    def _predict(self, solver: Solver, trait: int, lambdas: np.ndarray) -> None:
        """Follow each candidate's path to the last of `lambdas`, which is the one in use."""
        candidates, training, tables = self._request.candidates[trait], self._training, self._tables
        kept, scale = lambdas == lambdas[-1], breeding_value_scale(self._request.effects[trait])
        tolerances = np.where(kept, TOLERANCE, CURVE_TOLERANCE)
        penalty = Penalty(lambdas, kept, self._section.alpha, tolerances, self._request.exact)
        offsets, done, active, empty = self._offsets(trait), 0, 0, 0
        for paths in solver.batches(self._whole, trait, candidates, penalty) if len(candidates) else ():
            animals, weights, counts = paths.animals, paths.weights[0], paths.active[:, -1]
            index, gblup = scale * (paths.index + offsets[animals, None]), scale * (paths.gblup + offsets[animals])
            tables.add(
                "index", {"animal": animals, "trait": trait, "index": index[:, -1], "gblup": gblup, "active": counts}
            )
            steps = {"lambda": np.tile(lambdas, len(animals)), "index": index.ravel(), "active": paths.active.ravel()}
            tables.add("index_path", {"animal": np.repeat(animals, len(lambdas)), "trait": trait, **steps})
            records = weights.indices
            relatives = {"relative": training.animal[records], "relative_trait": training.trait[records]}
            terms = {"weight": scale * weights.data, "deviation": self._whole.deviations[records]}
            owners = np.repeat(animals, np.diff(weights.indptr))
            tables.add("index_weights", {"animal": owners, "trait": trait, **relatives, **terms})
            done, active, empty = done + len(animals), active + int(counts.sum()), empty + int((counts == 0).sum())
            log_progress(f"Index of {self._names[trait]}: {done:,} of {len(candidates):,}", done / len(candidates))
        self._summary[trait] |= {
            "lambda": float(lambdas[-1]),
            "candidates": done,
            "training_records": len(training.trait),
            "mean_active": active / done if done else None,
        }
        note = f"Index of {self._names[trait]}: lambda {lambdas[-1]:.4g}"
        note += f", with {active / done:,.1f} active records a candidate." if done else "."
        note += f" No record is active for {counted(empty, 'candidate')}." if empty else ""
        self._found.tell("index", note, loudly=0 < empty == done)

    def _offsets(self, trait: int) -> np.ndarray:
        """Return what puts an index on the scale of the breeding values: fixed parent groups, less the base."""
        block, base = self._study.animal_block, self._study.base
        column = block.effects.index(self._request.effects[trait])
        return block.of(self._fixed)[:, column] - (0.0 if base is None else base.means[column])

    def _add_components(self, tasks: Tasks) -> None:
        trained = np.unique(self._training.animal[self._training.animal >= 0])
        candidates = np.concatenate(list(self._request.candidates.values()))
        animals = np.union1d(trained, candidates)
        ((first, second),) = tasks(principal_components, [animals])
        if np.isnan(first).any():
            self._found.warn("index-components-empty", "The principal components did not converge, and are empty.")
        roles = {"training": np.isin(animals, trained), "candidate": np.isin(animals, candidates)}
        self._tables.add("index_components", {"animal": animals, "pc1": first, "pc2": second, **roles})


def _shown(estimate: Mean) -> str:
    mean, error = estimate["mean"], estimate["se"]
    return "not known" if mean is None else f"{mean:.3f}" + ("" if error is None else f" (SE {error:.3f})")
