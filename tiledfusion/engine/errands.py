"""Steps other than tiles, such as a calibration or a join, handed to a cluster's workers.

The client of a batch drives many scenes at once, so it must do none of their work itself.
Without a cluster, each of these runs in this process.
"""

import secrets
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import dask

from tiledfusion.engine import cluster
from tiledfusion.errors import notices_to, notify
from tiledfusion.graphs import computing

Item = TypeVar("Item")
Result = TypeVar("Result")

_BEFORE_TILES = 1_000_000  # a priority: the whole scene waits for an errand
_ROUNDS = 4  # tasks a thread, for work that comes in many items


def _run_alone(call: bytes) -> tuple[Any, list[tuple[str, type[Warning]]]]:
    """The notices travel with the result, so that the client knows which scene they are about."""
    notices = []
    with cluster.alone(), notices_to(lambda *notice: notices.append(notice)):
        return cloudpickle.loads(call)(), notices


def _submitted(client: Any, call: Callable[[], Any]) -> Any:
    """As bytes, so that dask neither searches the arguments nor opens them on the scheduler."""
    key = f"tiledfusion-errand-{secrets.token_hex(16)}"
    return client.submit(_run_alone, cloudpickle.dumps(call), key=key, priority=_BEFORE_TILES)


def _gathered(client: Any, calls: Sequence[Callable[[], Result]]) -> list[Result]:
    futures = [_submitted(client, call) for call in calls]
    try:
        with cluster.explaining_failures():
            answers = client.gather(futures)
    finally:
        for future in futures:
            future.release()
    for _, notices in answers:
        for notice in notices:
            notify(*notice)
    return [result for result, _ in answers]


def on_one_worker(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function on a worker. Whatever it computes, it computes in its own thread."""
    client = cluster.active_client()
    if client is None:
        return function(*arguments)
    return _gathered(client, [partial(function, *arguments)])[0]


def _for_each(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    return [function(item) for item in items]


def on_all_workers(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """A function's result for each item, from a few tasks for each thread."""
    client = cluster.active_client()
    if client is None:
        # Named here, since dask would hash each call's arguments for a name.
        token = secrets.token_hex(8)
        calls = (
            dask.delayed(partial(function, item), name=f"errand-{token}-{number}")()
            for number, item in enumerate(items)
        )
        return list(computing.compute(*calls))
    size = -(-len(items) // (_ROUNDS * cluster.share_of(client).threads)) or 1
    groups = [items[start : start + size] for start in range(0, len(items), size)]
    results = _gathered(client, [partial(_for_each, function, group) for group in groups])
    return [result for of_group in results for result in of_group]
