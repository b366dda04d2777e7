"""Tasks that the cluster tests send to workers."""

import os
import signal

import numpy as np


def scaled_solve(equations, item):
    """Solve for a multiple of the data. The first process to find the given file dies."""
    factor, fuse = item
    if fuse:
        try:
            os.unlink(fuse)
        except FileNotFoundError:
            pass
        else:
            os.kill(os.getpid(), signal.SIGKILL)
    return equations.solve(factor * equations.right_hand_side()[None]).x[0] / np.float64(factor), os.getpid()


def opened_on_worker():
    from bigeval.runtime import worker

    return [str(piece) for _, pieces in worker._opened.values() for piece in pieces]


def claim_version(version):
    import bigeval

    bigeval.__version__ = version
