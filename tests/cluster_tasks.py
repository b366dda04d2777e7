"""Tasks that the cluster tests send to workers."""

import os
import signal
import threading
import time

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


def held_on_worker():
    from bigeval.runtime import post, worker

    return len(worker._opened) + len(post._boxes)


def has_served(dask_worker):
    return "bigeval_post" in dask_worker.handlers


def pause(on, dask_worker):
    """As Dask does when memory runs short."""
    manager = dask_worker.memory_manager
    manager.memory_pause_fraction = 1e-9 if on else 0.99
    manager._maybe_pause_or_unpause(dask_worker, dask_worker.monitor.get_process_memory())


_slow = threading.Event()


def slow_down(on):
    from bigeval.mme.records import Records

    def product(*arguments):
        time.sleep(0.2 * _slow.is_set())
        return usual(*arguments)

    usual = getattr(Records.product, "usual", Records.product)
    Records.product, product.usual = product, usual
    _slow.set() if on else _slow.clear()


def slow_square(number):
    """On a worker that is slowed down it takes until that ends."""
    time.sleep(0.05)
    while _slow.is_set():
        time.sleep(0.05)
    return number**2


def claim_version(version):
    import bigeval

    bigeval.__version__ = version
