"""The MPI ranks of a job. One process is a job of one rank."""

import math
import os
import platform
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from kinpde.compute import cgroups, launchers
from kinpde.errors import Checkpointed, InputError, Interrupted, RunError

_BLOCK_BYTES = 2**20
_DELIVERY = 30_000  # and the next, as tags


def row_blocks(rows: int, row_bytes: int) -> list[slice]:
    """Cut rows into blocks of about a megabyte, so that no copy grows with the grid."""
    step = max(1, _BLOCK_BYTES // max(1, row_bytes))
    return [slice(first, min(first + step, rows)) for first in range(0, rows, step)]


def even_ends(rows: int, parts: int) -> np.ndarray:
    """Where each of so many equal parts begins, and where the last one ends."""
    return np.arange(parts + 1) * rows // parts


def allowed_cores() -> set[int]:
    """The numbers of the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


class Ranks:
    """The few collective operations that kinpde needs. Rank 0 alone writes and prints."""

    def __init__(self, communicator: Any = None) -> None:
        self._comm = communicator
        self._grids: dict[tuple[int, ...], Any] = {}
        self.size: int = communicator.size if communicator else 1
        self.rank: int = communicator.rank if communicator else 0
        self.is_root = self.rank == 0
        own = (platform.node(), allowed_cores())
        neighbours = [cores for node, cores in self.gather(own) if node == own[0]]
        self.on_node = len(neighbours)  # the ranks that share this one's machine
        users = Counter(core for cores in neighbours for core in cores)
        self._own_cores = sum(1 / users[core] for core in own[1])  # each core shared out evenly
        self._crowded = self._own_cores < 1 - 1e-9
        self._round = 0

    def share(self, rows: int) -> slice:
        """This rank's part of so many rows."""
        return slice(*even_ends(rows, self.size)[self.rank : self.rank + 2].tolist())

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, on every rank."""
        return self._comm.allgather(value) if self._comm else [value]

    def sum(self, value: Any) -> Any:
        """The sum over ranks of a number or a small array."""
        return self._comm.allreduce(value) if self._comm else value

    def sum_in_place(self, values: np.ndarray) -> None:
        """The same for a larger, contiguous array."""
        if self._comm:
            self._comm.Allreduce(values.copy(), values)

    def cartesian(self, split: tuple[int, ...]) -> Any:
        """The periodic Cartesian communicator of this shape, or None for one rank."""
        if self._comm and split not in self._grids:
            self._grids[split] = self._comm.Create_cart(split, [True] * len(split), reorder=False)
        return self._grids.get(split)

    def begin_swap(
        self,
        outgoing: np.ndarray,
        to: int,
        incoming: np.ndarray,
        source: int,
        tags: tuple[int, int],
    ) -> list[Any]:
        """Begin to send one array and to receive another. Each request is to be waited for."""
        return [
            self._comm.Irecv(incoming, source, tags[1]),
            self._comm.Isend(outgoing, to, tags[0]),
        ]

    def begin_sum(self, value: float) -> Callable[[], float]:
        """Begin a sum over ranks. Calling the result waits for it."""
        if not self._comm:
            return lambda: value
        own, total = np.array([float(value)]), np.zeros(1)
        request = self._comm.Iallreduce(own, total)
        return lambda: (request.Wait(), float(total[0]), own)[1]

    def exchange(self, outgoing: dict[int, Any], sources: list[int]) -> dict[int, Any]:
        """Send `outgoing[rank]` to each rank in it, and receive one value from each source."""
        sending = [self._comm.isend(v, rank) for rank, v in outgoing.items() if rank != self.rank]
        received = {
            rank: outgoing[rank] if rank == self.rank else self._comm.recv(source=rank)
            for rank in sources
        }
        for request in sending:
            request.wait()
        return received

    def deliver(self, outgoing: dict[int, np.ndarray]) -> list[np.ndarray]:
        """Send arrays of floats to ranks that do not expect them, and return those that arrive.

        Hoefler, Siebert and Lumsdaine, "Scalable communication protocols for dynamic sparse data
        exchange". Arrivals are flat, and in the order of their senders.
        """
        from mpi4py import MPI

        self._round = tag = _DELIVERY + (self._round + 1) % 2  # A rank can be one round ahead.
        outgoing = {rank: np.ascontiguousarray(values).ravel() for rank, values in outgoing.items()}
        arrived = {self.rank: outgoing.pop(self.rank)} if self.rank in outgoing else {}
        sending = [self._comm.Issend(values, rank, tag) for rank, values in outgoing.items()]
        status, barrier = MPI.Status(), None
        while barrier is None or not barrier.Test():
            if self._comm.Iprobe(tag=tag, status=status):
                arrived[status.source] = np.empty(status.Get_count(MPI.DOUBLE))
                self._comm.Recv(arrived[status.source], status.source, tag)
            elif barrier is None and MPI.Request.Testall(sending):
                barrier = self._comm.Ibarrier()
            elif self._crowded:
                time.sleep(1e-5)  # Spinning would keep the awaited rank from its core.
        return [arrived[rank] for rank in sorted(arrived)]

    def in_order(self, names: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        """This rank's `share` of a table whose row names[n] is values[n]. Other rows are NaN."""
        own = self.share(count)
        rows = np.full((own.stop - own.start, *values.shape[1:]), np.nan)
        if self.size == 1:
            rows[names] = values
            return rows
        table = np.c_[names, values]
        owners = np.searchsorted(even_ends(count, self.size), names, "right") - 1
        for part in self.deliver({r: table[owners == r] for r in np.unique(owners).tolist()}):
            part = part.reshape(-1, table.shape[1])
            rows[part[:, 0].astype(int) - own.start] = part[:, 1:].reshape(-1, *rows.shape[1:])
        return rows

    def pool_rows(self, rows: np.ndarray, ends: np.ndarray) -> None:
        """Give all ranks the rows ends[r]…ends[r + 1] of each rank r."""
        from mpi4py import MPI

        width = math.prod(rows.shape[1:])
        layout = np.diff(ends) * width, ends[:-1] * width
        self._comm.Allgatherv(MPI.IN_PLACE, [rows, tuple(part.tolist() for part in layout)])

    def funnel(self, blocks: Iterator[Any]) -> Iterator[Any]:
        """Yield on rank 0 the blocks of all ranks in order, one at a time; elsewhere nothing."""
        if not self.is_root:
            for block in blocks:
                self._comm.ssend(block, 0)  # It waits, so none pile up on rank 0.
            self._comm.ssend(None, 0)
            return
        yield from blocks
        for rank in range(1, self.size):
            while (block := self._comm.recv(source=rank)) is not None:
                yield block

    def threads_each(self, cores: int) -> int:
        """This rank's threads, of at most so many, that oversubscribe neither cores nor a quota."""
        if self.on_node == 1:
            return cores
        share = min(self._own_cores, cgroups.cpu_limit() / self.on_node)
        return max(1, min(cores, math.floor(share + 1e-9)))

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """End the whole job when one rank raises, since the others would wait for it for ever."""
        try:
            yield
        except (Exception, Interrupted) as error:
            if not self._comm or isinstance(error, Checkpointed):
                raise
            if not self.is_root:  # If rank 0 has the same error, its message is enough.
                time.sleep(0.5 if isinstance(error, Interrupted) else 2)
            known = isinstance(error, InputError | RunError | OSError | Interrupted)
            message = str(error) if known else traceback.format_exc()
            print(f"kinpde: rank {self.rank}: {message}", file=sys.stderr, flush=True)
            time.sleep(0.2)  # The launcher drops output that is still on its way.
            self._comm.Abort(status := 2 if isinstance(error, InputError) else 1)
            os._exit(status)  # Some libraries return before their launcher has ended the job.


SERIAL = Ranks()


@cache
def world() -> Ranks:
    """The ranks that the launcher started. MPI is not loaded unless there may be several."""
    communicator = launchers.joined()
    return Ranks(communicator) if communicator else SERIAL
