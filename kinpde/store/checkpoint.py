"""Save and restore a solver's whole state. A checkpoint does not depend on the number of ranks."""

from contextlib import ExitStack, closing
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np

from kinpde import __version__
from kinpde.compute.ranks import Ranks, row_blocks
from kinpde.core.own_operator import own_operators
from kinpde.core.splitting import Solver
from kinpde.core.state import Clock
from kinpde.errors import InputError
from kinpde.store import FORMAT_VERSION
from kinpde.store.files import Output, blocks_of, reading, whole_shape


def checkpoint_of(result: Path) -> Path:
    """The checkpoint beside a result file."""
    return result.with_suffix(".checkpoint")


def save(result: Path, solver: Solver, clock: Clock, settings: str, ranks: Ranks) -> None:
    """Replace the checkpoint in one step. `settings` identifies the run that it belongs to."""
    with ExitStack() as stack:
        output = None
        if ranks.is_root:
            output = stack.enter_context(closing(Output(checkpoint_of(result), new=True)))
            output.file.attrs.update(format_version=FORMAT_VERSION, kinpde_version=__version__)
            output.file.attrs.update(settings=settings, **asdict(clock))
        for name, variable in solver.state.snapshot().items():
            shape = whole_shape(variable, ranks)
            if output:
                dataset = output.file.create_dataset(name, shape, variable.values.dtype)
            for place, block in blocks_of(variable, ranks):
                dataset[place] = block
        for number, operator in enumerate(own_operators(solver)):
            for name, values in operator.memory().items():
                for rank, own in enumerate(ranks.gather(values)):
                    if output:
                        output.file[f"operator {number} {name} {rank}"] = own
        if output:
            output.commit(durable=True)


def saved_clock(result: Path, settings: str) -> Clock | None:
    """The clock of this run's checkpoint, or None if there is no sound one."""
    try:
        with reading(checkpoint_of(result)) as file:
            if file.attrs["settings"] != settings:
                return None
            return Clock(**{field.name: file.attrs[field.name].item() for field in fields(Clock)})
    except (InputError, OSError, KeyError):
        return None


def restore(result: Path, solver: Solver, clock: Clock, ranks: Ranks) -> None:
    """Copy the checkpoint into a solver's state. Each rank reads its own block.

    What an earlier release did not save keeps its initial value.
    """
    state = solver.state
    with reading(checkpoint_of(result)) as file:
        shapes = {name: dataset.shape for name, dataset in file.items()}
        for name, variable in state.snapshot().items():
            if name in shapes and variable.split and variable.axes[0] == "particle":
                own = ranks.share(shapes[name][0])
                shapes[name] = (own.stop - own.start, *shapes[name][1:])
        state.prepare(shapes, clock)
        for name, variable in state.snapshot().items():
            if name not in file:
                continue
            dataset, values = file[name], variable.values
            if values.ndim == 0:
                values[...] = dataset[()]
                continue
            first = variable.split[0].start if variable.split else 0
            for rows in row_blocks(len(values), values[:1].nbytes):
                values[rows] = dataset[
                    (slice(first + rows.start, first + rows.stop), *variable.split[1:])
                ]
        for number, operator in enumerate(own_operators(solver)):
            for name in operator.memory():
                prefix = f"operator {number} {name} "
                saved = [
                    np.asarray(file[key]) for key in sorted(file, key=len) if key.startswith(prefix)
                ]
                alike = all(np.array_equal(values, saved[0], equal_nan=True) for values in saved)
                if not alike and len(saved) != ranks.size:
                    raise InputError(
                        f"{result}: an operator's {name} differs from rank to rank; resume on "
                        f"{len(saved)} ranks"
                    )
                if saved:
                    operator.recall(name, saved[0 if alike else ranks.rank])
        if file.attrs["kinpde_version"] == "1.0.0" and solver.wrapped and clock.owed:
            # That release kept a lone scheme outermost, so it is the one that is owed time.
            solver.operators[-1].advance(state, clock.owed)
            clock.owed = 0.0
