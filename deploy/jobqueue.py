"""Runs a job here, with each worker a Slurm job of its own. Needs the `jobqueue` extra.

    python deploy/jobqueue.py job.toml --interface ib0 --jobs 8

Flags that are not listed here go to `bigeval run`.
"""

import argparse

from dask_jobqueue import SLURMCluster

from bigeval.cli import main as bigeval

LOOPBACK = "127.0.0.1:0"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("job")
    parser.add_argument("--interface", required=True, help="the private network of this machine and the nodes")
    parser.add_argument("--jobs", type=int, default=4, help="workers")
    parser.add_argument("--worker-cores", type=int, default=4)
    parser.add_argument("--worker-memory", default="16GB")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--partition")
    parser.add_argument("--account")
    options, flags = parser.parse_known_args()

    with SLURMCluster(
        job_name="bigeval-worker",
        queue=options.partition,
        account=options.account,
        walltime=options.walltime,
        cores=options.worker_cores,
        memory=options.worker_memory,
        processes=1,
        interface=options.interface,
        scheduler_options={"dashboard": False, "dashboard_address": LOOPBACK},
        worker_extra_args=["--no-dashboard", "--dashboard-address", LOOPBACK],
    ) as cluster:
        cluster.scale(jobs=options.jobs)
        # The run weighs a cut by the workers that are there when it starts.
        cluster.wait_for_workers(options.jobs)
        bigeval(["run", options.job, "--scheduler", cluster.scheduler_address, *flags])


if __name__ == "__main__":
    main()
