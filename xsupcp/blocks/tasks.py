"""A graph on top of a Dask array's own, in which the loading of chunks can be held back.

Dask's array operations cannot say that a chunk must wait for a result from other chunks.
`graph_manipulation.bind` can, but it copies the work that they share, or holds that back too.
This takes private parts of Dask, so the module is imported only when a Dask array is read.
"""

from collections.abc import Callable, Container, Iterable
from functools import partial
from typing import Any, TypeAlias
from uuid import uuid4

from dask._task_spec import Alias, convert_legacy_graph
from dask.blockwise import optimize_blockwise
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef

Key: TypeAlias = Any


class ChunkTasks:
    """The tasks that make an array's chunks, optimised once for all reads."""

    def __init__(self, array: Any) -> None:
        self.name, graph = array.name, array.__dask_graph__()
        self.annotated: list[tuple[dict[str, Any], list[Key]]] = []
        if any(layer.annotations for layer in graph.layers.values()):
            # Dask's full optimisation would drop the annotations.
            keys = list(flatten(array.__dask_keys__()))
            graph = optimize_blockwise(graph, keys=keys).cull(set(keys))
            layers = graph.layers.values()
            self.annotated = [(each.annotations, list(each)) for each in layers if each.annotations]
        else:
            graph = array.to_delayed().flat[0].dask
        # Chunks that a cluster holds have no task. They are known by their keys.
        self.nodes = convert_legacy_graph(dict(graph))

    def is_in_memory(self, index: tuple[int, ...]) -> bool:
        """Whether the graph holds the chunk's values, and not a task that loads them."""
        return isinstance(self.nodes.get((self.name, *index)), DataNode)


class Graph:
    """The tasks of one read."""

    def __init__(self, chunks: ChunkTasks) -> None:
        self._chunks, self._token = chunks, uuid4().hex
        self._nodes = dict(chunks.nodes)
        self._placed: set[Key] = set()
        self._renamed: dict[Key, Key] = {}

    def chunk(self, index: tuple[int, ...]) -> Key:
        return (self._chunks.name, *index)

    def add(self, name: str, function: Callable[..., Any], *inputs: Key) -> Key:
        """A task that calls `function` on the results of other tasks."""
        key = (f"supcp-{name}-{self._token}", len(self._nodes))
        self._nodes[key] = Task(key, function, *map(TaskRef, inputs))
        return key

    def start_at_once(self, keys: Iterable[Key]) -> None:
        """Keep these tasks, and all that they need, from being held back."""
        # The barriers of a shuffle are known to the scheduler by their keys and types.
        barriers = [key for key, node in self._chunks.nodes.items() if node.block_fusion]
        self._place([*keys, *barriers])

    def start_after(self, keys: Iterable[Key], results: Iterable[Key]) -> None:
        """Make these tasks and their dependencies wait for `results`, unless placed earlier."""
        held = self._place(keys)
        if not held:
            return
        gate = self.add("gate", _nothing, *results)  # It returns None, so no large result travels.
        self._placed.add(gate)
        # A cluster takes tasks with the same key to be the same, so the changed ones get new keys.
        self._renamed |= {key: self._new_key(key) for key in held if key in self._chunks.nodes}
        for key in held:
            node = self._nodes.pop(key)
            new: Key = self._renamed.get(key, key)
            needs = tuple(node.dependencies)
            inputs = [self._renamed.get(each, each) for each in needs]
            if held.isdisjoint(needs):
                inputs.append(gate)
            elif isinstance(node, Alias):
                self._nodes[new] = Alias(new, inputs[0])
                continue
            run, loads = partial(_run, node, needs), node.data_producer
            self._nodes[new] = Task(new, run, *map(TaskRef, inputs), _data_producer=loads)

    def compute(self, key: Key) -> Any:
        """The result of a task, on the active scheduler."""
        nodes, layers = self._upstream([key]), {}
        for number, (annotations, keys) in enumerate(self._chunks.annotated):
            old = {new: each for each in keys if (new := self._renamed.get(each, each)) in nodes}
            kept = {
                name: {new: value(each) for new, each in old.items()}.get
                if callable(value)
                else value
                for name, value in annotations.items()
            }
            layers[f"{number}-{self._token}"] = MaterializedLayer(
                {new: nodes.pop(new) for new in old}, annotations=kept
            )
        layers[self._token] = MaterializedLayer(nodes)
        # The layers only carry annotations. Gates make them depend on each other, so skip culling.
        graph = HighLevelGraph(layers, {name: set() for name in layers})
        return Delayed(key, graph, layer=self._token).compute(optimize_graph=False)

    def _place(self, keys: Iterable[Key]) -> set[Key]:
        """Mark these tasks and their dependencies as placed, and return those that were not yet."""
        nodes = self._upstream(keys, self._placed)
        found = {key for key, node in nodes.items() if not isinstance(node, DataNode)}
        self._placed |= found
        return found

    def _upstream(self, keys: Iterable[Key], known: Container[Key] = ()) -> dict[Key, Any]:
        """These tasks and all that they need, short of those that are `known`."""
        found, stack = {}, list(keys)
        while stack:
            if (key := stack.pop()) in self._nodes and key not in found and key not in known:
                found[key] = self._nodes[key]
                stack += found[key].dependencies
        return found

    def _new_key(self, key: Key) -> Key:
        if isinstance(key, tuple):
            return (f"{key[0]}-{self._token}", *key[1:])
        return f"{key}-{self._token}"


def _nothing(*_: Any) -> None:
    return None


def _run(node: Any, needs: tuple[Key, ...], *values: Any) -> Any:
    """Run a task on its inputs, by their old keys. A last value, from a gate, is left out."""
    return node(dict(zip(needs, values, strict=False)))
