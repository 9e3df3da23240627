"""Cuts all the borders of a chunk in one task.

`map_overlap` gives each of a chunk's eight borders a task, which is two thirds of the graph and of
a scheduler's work. Slicing in the neighbours' own tasks would instead send whole chunks about.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import getitem
from typing import Any

from dask.base import tokenize


@dataclass(frozen=True, eq=False)
class _Cut:
    borders: Sequence[tuple[slice, ...]]

    def __call__(self, chunk: Any) -> list[Any]:
        return [chunk[border].copy() for border in self.borders]  # a view would keep the chunk


def _calls(task: Any, name: str) -> bool:
    """Whether `task` is a tuple that calls the function `name` with two arguments."""
    return type(task) is tuple and len(task) == 3 and getattr(task[0], "__name__", "") == name


def with_merged_borders(graph: Mapping[Any, Any]) -> dict[Any, Any]:
    """A graph with the same results, in which the single borders' tasks are no longer needed.

    Tasks of a form that this does not know stay as they are.
    """
    joins = {key: task for key, task in graph.items() if _calls(task, "concatenate_shaped")}
    borders_of, shortcuts = defaultdict(list), {}
    for key in dict.fromkeys(key for _, keys, _ in joins.values() for key in keys):
        task = graph[key]
        if _calls(task, "getitem"):
            borders_of[key[0], task[1]].append(key)
        elif type(task) is tuple and task[1:] == key[1:]:  # the chunk itself, by another name
            shortcuts[key] = task

    merged, token = dict(graph), tokenize(list(joins))
    for (name, chunk), keys in borders_of.items():
        cut = (f"borders-{name.rpartition('-')[2]}{token}", *chunk[1:])
        merged[cut] = (_Cut([graph[key][2] for key in keys]), chunk)
        shortcuts.update({key: (getitem, cut, place) for place, key in enumerate(keys)})
    for key, (join, keys, shape) in joins.items():
        merged[key] = (join, [shortcuts.get(source, source) for source in keys], shape)
    return merged
