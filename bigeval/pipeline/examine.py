"""What the equations show of a job before they are solved."""

from bigeval.analyses.study import Study
from bigeval.findings import Findings
from bigeval.mme.equations import Equations
from bigeval.mme.estimability import Estimability, report_near_dependence, report_reference_groups
from bigeval.mme.problem import Problem
from bigeval.plausibility.marker_count import report_too_few_markers
from bigeval.relationship.given import GivenMatrix


def examine(study: Study, problem: Problem) -> None:
    _, (study.estimability, found) = study.runner.where_solved(problem, _examine)
    study.found.publish(found)


def _examine(equations: Equations) -> tuple[None, tuple[Estimability, Findings]]:
    problem, estimability, found = equations.problem, Estimability.of(equations), Findings()
    relationships = [equations.components[block.matrices[0]].relationship for block in problem.design.blocks]
    estimability.report(problem.dataset, problem.design, found)
    report_reference_groups(equations, found)
    report_near_dependence(equations, found)
    for block, relationship in zip(problem.design.blocks, relationships, strict=True):
        if isinstance(relationship, GivenMatrix) and relationship.added:
            found.note(
                "matrix-made-regular",
                f"{problem.dataset.matrices[block.matrices[0]].facts['name']} is singular, or has negative eigenvalues "
                f"that its rounding explains, so {relationship.added:.2g} was added to its diagonal.",
            )
    if problem.dataset.genotypes:
        report_too_few_markers(problem, relationships[0], found)
    return None, (estimability, found)
