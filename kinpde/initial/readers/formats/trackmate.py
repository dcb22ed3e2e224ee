"""TrackMate gives one TRACK_ID to a cell and to all its daughters."""

import numpy as np

from kinpde.initial.readers.columns import parsed
from kinpde.initial.readers.table import Chunk, Rewritten, Table
from kinpde.models.initial import File


def adapted(table: Table, initial: File) -> Table:
    """Each branch of a track that splits becomes a track of its own."""
    header = table.header
    clock = next((name for name in ("frame", "time") if name in header.places), None)
    names = [parsed(header.name(meaning))[0] for meaning in ("id", "x")]
    if names != ["trackid", "positionx"] or not clock:
        return table

    def with_branches(rows: Chunk) -> Chunk:
        position = np.nan_to_num(np.stack([rows[axis] for axis in "xyz" if axis in rows], axis=1))
        branches = _branches(rows["id"], rows[clock], position)
        remark = "tracks that split were cut into their branches"
        if branches is not rows["id"] and remark not in table.remarks:
            table.remarks.append(remark)
        return rows | {"id": branches}

    return Rewritten(table, header, with_branches)


def _branches(track: np.ndarray, frame: np.ndarray, position: np.ndarray) -> np.ndarray:
    order = np.lexsort((frame, track))
    is_twin = (np.diff(track[order]) == 0) & (np.diff(frame[order]) == 0)
    if not is_twin.any():
        return track
    branch = track.copy()
    unused = np.nanmax(track) + 1
    for rows in np.split(order, 1 + np.flatnonzero(np.diff(track[order]) != 0)):
        frames = np.split(rows, 1 + np.flatnonzero(np.diff(frame[rows])))
        if len(frames) == len(rows):
            continue
        before = rows[:0]
        for now in frames:
            parents = _parents(position[before], position[now])
            born = now[parents < 0]
            branch[now[parents >= 0]] = branch[before[parents[parents >= 0]]]
            branch[born] = unused + np.arange(len(born))
            unused += len(born)
            before = now
    return branch


def _parents(before: np.ndarray, now: np.ndarray) -> np.ndarray:
    """For each spot, the spot of the frame before that it carries on; −1 for a daughter."""
    from scipy.optimize import linear_sum_assignment

    parents = np.full(len(now), -1)
    if not len(before):
        return parents
    squares = np.sum((now[:, None] - before) ** 2, axis=2)
    spots, matches = linear_sum_assignment(squares)
    parents[spots] = matches
    mothers = squares[parents < 0].argmin(axis=1)
    return np.where(np.isin(parents, mothers), -1, parents)
