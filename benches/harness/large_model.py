"""Work out each batch's answer for `large_state.py` with numpy, apart from any engine."""

from collections.abc import Iterator
from itertools import count

import numpy as np
from numpy.typing import NDArray

from harness.large_input import DRAW, OCTAVE, PRIME, SHUFFLE, VALUE, VALUES, Plan

Numbers = NDArray[np.int64]
# A batch's output rows, and their sums of `n` and of `total`.
Sums = tuple[int, int, int]


def _mix(ids: Numbers, multiplier: int) -> Numbers:
    linear = (ids * multiplier + 1) % PRIME
    return linear * linear % PRIME


def _values(ids: Numbers) -> Numbers:
    return _mix(ids, VALUE) % VALUES


def _rows(plan: Plan, batch: int) -> tuple[Numbers, Numbers]:
    """Return the numbers of a batch's rows, and those of their keys."""
    ids = np.arange(batch * plan.batch_rows, (batch + 1) * plan.batch_rows, dtype=np.int64)
    if batch in plan.load:
        return ids, ids
    if plan.is_skewed(batch):
        among = plan.keys >> (_mix(ids, OCTAVE) % plan.keys.bit_length())
        return ids, _mix(ids, DRAW) % among * SHUFFLE % plan.keys
    return ids, _mix(ids, DRAW) % plan.keys


def _totals(plan: Plan) -> Iterator[Sums]:
    """Give the new totals of the keys that each batch has."""
    counts = np.zeros(plan.keys, np.int64)
    totals = np.zeros(plan.keys, np.int64)
    for batch in count():
        ids, keys = _rows(plan, batch)
        np.add.at(counts, keys, 1)
        np.add.at(totals, keys, _values(ids))
        ordered = np.sort(keys)
        changed = ordered[np.diff(ordered, prepend=-1) != 0]
        yield len(changed), int(counts[changed].sum()), int(totals[changed].sum())


def _join(plan: Plan) -> Iterator[Sums]:
    """Match each later row with the row that loaded its key, whose number is the key's."""
    for batch in count():
        ids, keys = _rows(plan, batch)
        if batch in plan.load:
            yield 0, 0, 0
        else:
            yield len(ids), int(_values(keys).sum()), int(_values(ids).sum())


def _sessions(plan: Plan) -> Iterator[Sums]:
    """Give the totals of the sessions that each batch closes."""
    counts = np.zeros(plan.keys, np.int64)
    totals = np.zeros(plan.keys, np.int64)
    latest = np.zeros(plan.keys, np.int64)
    for batch in count():
        ids, keys = _rows(plan, batch)
        # Only a row that comes before its session's end prolongs it.
        prolongs = ids < latest[keys] + plan.gap
        np.maximum.at(latest, keys[prolongs], ids[prolongs])
        closed = keys[:0]
        if (earlier := batch - plan.gap // plan.batch_rows) >= 0:
            old_ids, old_keys = _rows(plan, earlier)
            closed = old_keys[latest[old_keys] == old_ids]
        yield len(closed), int(counts[closed].sum()), int(totals[closed].sum())
        counts[closed] = 0
        totals[closed] = 0
        np.add.at(counts, keys, 1)
        np.add.at(totals, keys, _values(ids))
        np.maximum.at(latest, keys, ids)


def answers(name: str, plan: Plan) -> Iterator[Sums]:
    """Give a workload's answers from the first batch on, without end."""
    models = {"aggregate": _totals, "merge": _totals, "join": _join, "session": _sessions}
    return models[name](plan)
