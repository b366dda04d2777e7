"""Chooses whether a job's solves are cut among the workers, and says why."""

import contextlib
from functools import partial

from bigeval.analyses.study import Study
from bigeval.errors import counted
from bigeval.inference import on_shard
from bigeval.inference.cut import USUAL_LINKS, Cut, Links, Placing, pays, predicted_seconds
from bigeval.inference.needs import Needs
from bigeval.mme.partition import declare_partition
from bigeval.runtime.crew import Crew, MemberLost
from bigeval.runtime.memory_plan import Limit, total


def choose_placing(study: Study, needs: dict[str, Needs], *, fits: bool) -> Placing | None:
    """`fits` tells whether this process has the memory for the whole job."""
    runner, design, local = study.runner, study.design, study.runner.resources.workers
    placing = cut = None
    if not (why := _against_any_cut(study)):
        markers, is_analysed = needs.get("markers"), not all(own.is_piecewise for own in needs.values())
        row_bytes = (
            total([*needs["solve"].solved, *markers.solved, *markers.beside]) // design.blocks[0].rows if markers else 0
        )
        Limit(runner.resources.memory).require(total(declare_partition(study.problem)[1]), "Cutting the equations")
        scratch = runner.scratch if local else None
        placing = Placing(runner.workers.cluster, study.store, study.found, local, scratch, is_analysed, row_bytes)
        if runner.resources.partition:
            cut, why = placing.cut(study.problem), "[compute] partition is true"
        elif not fits:
            cut, why = placing.cut(study.problem), "the whole does not fit in this process's budget"
        else:
            cut, why = _if_quicker(study, placing)
    if cut is None:
        study.found.note("partition", f"One solve is not cut among the workers: {why}.")
        study.found.counts["shards"] = 0
        return None
    shared = cut.shared(study.problem)
    study.found.note(
        "partition",
        f"The equations are cut among {counted(len(cut.addresses), 'worker')}, which share "
        f"{shared / max(design.size - design.fixed_size, 1):.1%} of the random ones: {why}.",
    )
    study.found.counts |= {"shards": len(cut.addresses), "shared_equations": shared}
    return placing


def _against_any_cut(study: Study) -> str | None:
    resources = study.runner.resources
    if resources.partition is False:
        return "[compute] partition is false"
    if study.problem.solver.method == "direct":
        return "the direct engine factors the whole equations"
    if resources.workers and not resources.partition:
        return "this process's threads have the same cores and memory, and need no messages"
    return None


def _if_quicker(study: Study, placing: Placing) -> tuple[Cut | None, str]:
    """Making a cut takes time, so a guess comes first."""
    predict = partial(predicted_seconds, study.problem, study.runner.resources.threads, placing.cluster.wait_for(1))
    seconds, cut = predict(), None
    if pays(*seconds):
        if not (cut := placing.cut_as_it_is(study.problem)):
            return None, "they lack the memory"
        seconds = predict(cut.shared(study.problem), _links(placing, cut))
    return cut if pays(*seconds) else None, "it is predicted to take {:,.1f} s here, and {:,.1f} s on them".format(
        *seconds
    )


def _links(placing: Placing, cut: Cut) -> Links:
    """A network cannot be told from sizes, so this is measured."""
    with contextlib.closing(Crew(placing.cluster, cut.addresses)) as crew:
        try:
            crew.start()
            return Links(*map(max, zip(*crew.call(on_shard.time_sums), strict=True)))
        except MemberLost as lost:
            placing.cluster.set_aside(lost.address)
            return USUAL_LINKS
