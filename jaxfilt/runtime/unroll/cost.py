"""What a program costs to compile and to run, from a count of its operations."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxfilt.runtime.unroll.graph import Node

# Measured on one x86 core, on filters of 2 to 32 states.
_SECONDS_TO_COMPILE = 2e-3  # one operation
_SECONDS_TO_RUN = 1.5e-11  # one operation in one lane


class Cost(NamedTuple):
    operations: int  # to compile
    own_work: float  # arithmetic for each voxel
    shared_work: float  # arithmetic for each tile
    widest: int  # entries of the largest array that a voxel has in a loop

    def seconds_to_run(self, voxels: float) -> float:
        return self.own_work * voxels * _SECONDS_TO_RUN

    def seconds(self, voxels: float) -> float:
        return self.operations * _SECONDS_TO_COMPILE + self.seconds_to_run(voxels)


def operations_compiled_in(seconds: float) -> float:
    return seconds / _SECONDS_TO_COMPILE


def cost_of(nodes: Sequence[Node]) -> Cost:
    operations, own, shared, widest = 0, 0.0, 0.0, 1
    for node in nodes:
        if node.inner:
            inner = cost_of(node.inner)
            operations, widest = operations + inner.operations, max(widest, inner.widest)
            own, shared = own + node.work * inner.own_work, shared + node.work * inner.shared_work
        elif node.operation and node.work:
            operations += 1
            if node.has_lanes:
                own += node.work * node.size
                widest = max(widest, node.size if node.depth else 1)
            elif node.depth:
                shared += node.work * node.size
    return Cost(operations, own, shared, widest)
