"""What the equations show of a job before they are solved."""

from bigeval.analyses.study import Study
from bigeval.findings import Findings
from bigeval.mme.estimability import Estimability, report_near_dependence, report_reference_groups
from bigeval.mme.problem import Problem
from bigeval.plausibility.marker_count import report_too_few_markers
from bigeval.relationship.given import GivenMatrix


def examine(study: Study, problem: Problem) -> None:
    equations, relationships, found = study.runner.equations(problem), study.relationships(), Findings()
    study.estimability = Estimability.of(equations)
    study.estimability.report(problem.dataset, problem.design, found)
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
    study.found.publish(found)
