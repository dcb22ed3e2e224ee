"""Tell from the environment how a process was launched, and join its MPI job if there is one."""

import os
import sys
from typing import Any

from kinpde.compute import signals
from kinpde.errors import InputError

SERIAL_ADVICE = "To run each process by itself, as in a task farm, set KINPDE_SERIAL=1"
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
# Some launchers, such as `mpiexec -pmi-port`, give only a rank and leave the size to MPI.
_RANKS = ("PMI_ID", "PMI_RANK", "PMIX_RANK")


class _Unjoined(Exception):
    """Why MPI does not give the job that the launcher started."""


def _number(*names: str) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), None)


def joined() -> Any:
    """The communicator of all ranks, or None if this process is to run by itself."""
    size = _number(*_SIZES)
    is_alone = size == 1 or (size is None and _number(*_RANKS) is None)
    if is_alone or os.environ.get("KINPDE_SERIAL", "0") not in ("", "0"):
        return None
    try:
        with signals.fatal():  # MPI would wait for ever for a rank that a signal has ended.
            return _communicator(size)
    except _Unjoined as reason:
        problem = str(reason)
    others = (_number(*_RANKS) or 0) > 0 or (_number("MPI_LOCALNRANKS") or 1) > 1
    if _number(*_SIZES[:2]) or (size is None and others):
        raise InputError(f"{problem}. {SERIAL_ADVICE}")
    # Slurm sets a size in any step, also in an interactive shell, so its first task may go on.
    if task := _number("SLURM_PROCID"):
        raise InputError(
            f"{problem}. Slurm's first task runs alone, and its task {task} stops so "
            f"as not to write to the same files. {SERIAL_ADVICE}"
        )
    if size:
        print(
            f"kinpde: SLURM_STEP_NUM_TASKS is {size}, but MPI joins no other rank; running "
            f"serially. {SERIAL_ADVICE}",
            file=sys.stderr,
        )
    return None


def _communicator(size: int | None) -> Any:
    started = f"{size} ranks" if size else "several ranks"
    try:
        import mpi4py

        # The library must be known before it starts, since a failed start may end the process.
        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise _Unjoined(
            f"started as {size or 'several'} MPI ranks, but mpi4py cannot be loaded ({error}). "
            "Install kinpde with the extra 'mpi', and an MPI library"
        ) from None
    vendor = MPI.get_vendor()[0]
    if not MPI.Is_initialized():
        if vendor == "Open MPI" and not _open_mpi_may_start():
            raise _Unjoined(
                f"the launcher started {started}, but Open MPI cannot join them: the two do not "
                "match. Use the mpiexec of this library, or srun --mpi=pmix"
            )
        MPI.Init_thread()
    world = MPI.COMM_WORLD
    is_short = world.size <= (_number(*_RANKS) or 0) or world.size < (
        _number("MPI_LOCALNRANKS") or 0
    )
    if world.size != size and (size or is_short):
        raise _Unjoined(
            f"the launcher started {started}, but the MPI library ({vendor}) sees {world.size}: "
            "the two do not match. Use the mpiexec of this library"
        )
    return world if world.size > 1 else None


def _open_mpi_may_start() -> bool:
    """It speaks PMIx. Under Slurm, only some builds of version 4 speak PMI-2 as well."""
    if _number("OMPI_COMM_WORLD_SIZE", "PMIX_RANK") is not None:
        return True
    if _number("SLURM_PROCID") is None or _number("PMI_FD") is None:
        return False
    if not _number("SLURM_PROCID"):
        print(
            "kinpde: Open MPI is starting under srun --mpi=pmi2. If it aborts, use its mpiexec or "
            f"srun --mpi=pmix. {SERIAL_ADVICE}",
            file=sys.stderr,
            flush=True,
        )
    return True
