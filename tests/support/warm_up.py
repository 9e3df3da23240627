"""What the server of `support.forks` loads before it forks. Nothing here may start a thread."""

import gc
from contextlib import suppress

import dask.cli  # noqa: F401
import distributed.cli.dask_scheduler
import distributed.cli.dask_worker  # noqa: F401
import numpy as np

import tiledfusion.cli
import tiledfusion.jobs.batch.run
import tiledfusion.jobs.fuse  # noqa: F401
from tiledfusion.kernels.windows import window_sums

with suppress(ImportError):
    import s3fs  # noqa: F401

window_sums(np.ones((2, 2)), 2, 1)  # numba starts its runtime at the first call
gc.freeze()
