"""Record a stretch of a simulation, in memory or in a file of its own."""

import io
import os
import uuid
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from kinpde.errors import Fault, InputError
from kinpde.runs.recorder import Recorder
from kinpde.runs.setup import Setup
from kinpde.runs.stepper import Stepper
from kinpde.store.files import make_folder
from kinpde.store.locks import exclusive
from kinpde.store.reader import Result
from kinpde.store.replacement import discard_abandoned, promote, waiting_place


def record(
    stepper: Stepper,
    setup: Setup,
    times: Sequence[float],
    out: str | os.PathLike[str] | None,
    force: bool,
) -> Result:
    """The frames at these times. An old file stays until the new one is whole."""
    ranks, attributes = setup.ranks, {"command": ""}
    if out is None:
        buffer = io.BytesIO()
        recorder = Recorder(setup, buffer, stepper, attributes)
        try:
            recorder.record(times)
        except Fault as fault:
            if recorder.has_frames:
                fault.result = Result(ranks.gather(buffer.getvalue())[0])
            raise
        return Result(ranks.gather(buffer.getvalue())[0])
    path = Path(out) if Path(out).suffix in (".h5", ".hdf5") else Path(out, f"{setup.run.label}.h5")
    replacing, token = ranks.gather((path.exists(), uuid.uuid4().hex[:8]))[0]
    if replacing and not force:
        raise InputError(f"{path}: exists already. Use force=True to replace it, or another out")
    with ranks.failing_together(), ExitStack() as lock:
        if ranks.is_root:
            make_folder(path.parent)
            lock.enter_context(exclusive(path))
            discard_abandoned(path, token)
        target = waiting_place(path, token) if replacing else path
        Recorder(setup, target, stepper, attributes).record(times)
        if replacing and ranks.is_root:
            promote(path, token)
        ranks.gather(None)
    return Result(path)
