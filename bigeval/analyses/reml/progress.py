"""The state of a fit between two rounds, as a checkpoint. From it the optimiser takes the steps that it would have."""

import numpy as np

from bigeval.analyses.reml.likelihood import RESOLUTION, Evaluation, Likelihood
from bigeval.analyses.reml.optimiser import Optimiser, Progress, Round
from bigeval.data.store.part import Part
from bigeval.inference.checkpoint import Checkpoint, Counters, State


def state_of(progress: Progress, likelihood: Likelihood) -> State:
    here = progress.here
    arrays = {
        "thetas": np.ravel([each.theta for each in progress.rounds]),
        "theta": here.theta,
        "gradients": here.gradients.ravel(),
        "information": here.information.ravel(),
        "secants": np.ravel(progress.secants),
    }
    facts = Counters(value=here.value, kept=progress.kept, contraction=progress.contraction, resolution=here.resolution)
    facts |= {"rounds": [each[:-1] for each in progress.rounds], "starts": list(likelihood.starts)}
    return State(arrays | likelihood.starts, facts)


def load_progress(checkpoint: Checkpoint, optimiser: Optimiser) -> Progress | Round | None:
    """Of a checkpoint of the first release, only the last round is of use, as a start."""
    likelihood, count = optimiser.likelihood, len(optimiser.parameters.elements)

    def is_a_start(part: Part) -> bool:
        fits = part.manifest["arrays"]["thetas"]["length"] == count * len(part.manifest["facts"]["rounds"])
        return fits and optimiser.rules.max_rounds > 0

    saved = checkpoint.load(is_a_start)
    if saved is None:
        return None
    arrays, facts = saved
    if "theta" not in arrays:
        return Round._make([*facts["rounds"][-1], arrays["thetas"][-count:]])
    likelihood.starts.update({name: arrays[name] for name in facts["starts"]})
    thetas, gradients, information, secants = (
        arrays[name].reshape(-1, len(arrays["theta"])) for name in ("thetas", "gradients", "information", "secants")
    )
    return Progress(
        Evaluation(
            arrays["theta"], facts["value"], gradients, information, resolution=facts.get("resolution", RESOLUTION)
        ),
        [Round._make([*each, theta]) for each, theta in zip(facts["rounds"], thetas, strict=True)],
        facts["kept"],
        list(zip(secants[::2], secants[1::2], strict=True)),
        facts["contraction"],
    )
