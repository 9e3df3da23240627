"""Sharpen a scene on a SLURM cluster, through dask-jobqueue.

    python examples/slurm.py /shared/delivery -o /shared/fused.tif --jobs 8 --interface ib0

Run it on a login node, in an environment that the compute nodes share. If it is interrupted, the
same command continues from the finished tiles.
"""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import tiledfusion as tf

GIGABYTES_A_CORE = 1.5


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("inputs", nargs="+", help="a product, or the pan and the MS files")
    parser.add_argument("-o", "--output", required=True)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--cores", type=int, default=4, help="for each job")
    parser.add_argument("--queue")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument(
        "--interface",
        default="lo",
        help="the network that the scheduler and workers listen on; loopback by default, which "
        "serves one node only. dask has no authentication, so choose a private one.",
    )
    return parser.parse_args()


def main() -> None:
    given = arguments()
    # Before the cluster starts: bad input then costs no queue time.
    pan, ms = tf.open_scene(*given.inputs)
    calibration = tf.calibrate(pan, ms)
    print(calibration)
    fused = tf.pansharpen(pan, ms, calibration=calibration)

    with (
        SLURMCluster(
            cores=given.cores,
            processes=given.cores,
            memory=f"{GIGABYTES_A_CORE * given.cores}GB",
            queue=given.queue,
            walltime=given.walltime,
            interface=given.interface,
            scheduler_options={"dashboard_address": "127.0.0.1:0"},
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        ) as cluster,
        Client(cluster),
    ):
        cluster.scale(jobs=given.jobs)
        print("Wrote", tf.write(fused, given.output, resume=True, progress=True))


if __name__ == "__main__":
    main()
