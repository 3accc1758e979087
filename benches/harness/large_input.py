"""The input of `large_state.py`: every row follows from its number, `id`, by integer arithmetic.

The formulas are in the notation that Tidemill and Flink share, and `large_model.py` repeats them.
So all three have the same rows, with no rounding to disagree about.
"""

from dataclasses import dataclass

PRIME = 2**31 - 1
# A prime above any number of keys, so that multiplying by it permutes them.
SHUFFLE = 2_654_435_761
# The multipliers of `mix`, for each use.
DRAW = 1_103_515_245
OCTAVE = 1_664_525_011
VALUE = 742_938_285
_NOTE = (950_706_376, 1_226_874_159, 62_089_911, 1_343_714_438)
VALUES = 1000
# In Flink a remainder has the type of its divisor, and products of 32-bit ones would wrap around.
_PRIME = f"CAST({PRIME} AS BIGINT)"


@dataclass(frozen=True)
class Plan:
    """Which batches belong to which phase. Steady load follows the last phase, without end."""

    batch_rows: int
    load: range
    skewed: range
    uniform: range
    steady_is_skewed: bool
    # The rows after which a key's session ends. A row is a millisecond of event time.
    gap: int

    @property
    def keys(self) -> int:
        """Count the keys: the load gives each one row."""
        return len(self.load) * self.batch_rows

    def is_skewed(self, batch: int) -> bool:
        """Tell whether a batch draws skewed keys."""
        return batch in self.skewed or (self.steady_is_skewed and batch >= self.uniform.stop)


def _mix(multiplier: int) -> str:
    """Hash `id` to a number below `PRIME`."""
    linear = f"((id * {multiplier} + 1) % {_PRIME})"
    return f"({linear} * {linear} % {_PRIME})"


def uniform_index(plan: Plan) -> str:
    """Write the number of a row's key, where no batch is skewed."""
    return f"CASE WHEN id < {plan.keys} THEN id ELSE {_mix(DRAW)} % CAST({plan.keys} AS BIGINT) END"


def index(plan: Plan) -> str:
    """Write the number of a row's key."""
    rows = plan.batch_rows
    skewed = f"id >= {plan.skewed.start * rows} AND id < {plan.skewed.stop * rows}"
    if plan.steady_is_skewed:
        skewed += f" OR id >= {plan.uniform.stop * rows}"
    among = f"({plan.keys} >> ({_mix(OCTAVE)} % {plan.keys.bit_length()}))"
    shuffled = f"{_mix(DRAW)} % {among} * {SHUFFLE} % {plan.keys}"
    return f"CASE WHEN {skewed} THEN {shuffled} ELSE {uniform_index(plan)} END"


def events(key_index: str, source: str, text: str) -> str:
    """Select the key `k`, the value `v` and the payload `note`. `text` is the type of a string."""
    key = f"'customer-' || CAST(i * {DRAW} % {_PRIME} AS {text})"
    parts = ", '/', ".join(f"CAST({_mix(multiplier)} AS {text})" for multiplier in _NOTE)
    return (
        f"SELECT id, ts, {key} AS k, {_mix(VALUE)} % {VALUES} AS v, "
        f"concat('https://shop.example/orders/', {parts}) AS note "
        f"FROM (SELECT id, ts, {key_index} AS i FROM {source}) numbered"
    )
