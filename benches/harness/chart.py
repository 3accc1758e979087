"""Draw the race's throughputs as a self-contained SVG bar chart, with a panel for each workload."""

from collections.abc import Iterator, Sequence
from html import escape

from harness.model import ENGINES
from harness.report import Result

_COLUMNS = 2
_MARGIN, _HEADER = 16, 48
_PANEL_WIDTH, _PANEL_TITLE, _PANEL_GAP = 360, 22, 18
_NAME_WIDTH, _LONGEST_BAR, _BAR_HEIGHT, _BAR_STEP = 62, 220, 14, 20
# The chart brings its own background, because a page's theme need not be the system's.
_STYLE = """
text { font: 12px system-ui, -apple-system, 'Segoe UI', Helvetica, Arial, sans-serif }
.page { fill: #ffffff } .ink { fill: #1f2328 } .soft { fill: #59636e }
.ours { fill: #0b7fab } .peer { fill: #aab3bd }
.title { font-size: 15px; font-weight: 600 } .strong { font-weight: 600 }
@media (prefers-color-scheme: dark) {
  .page { fill: #0d1117 } .ink { fill: #f0f6fc } .soft { fill: #9ea7b3 }
  .ours { fill: #3cb4e0 } .peer { fill: #566170 }
}
"""


def _text(x: float, y: float, classes: str, words: str) -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" class="{classes}">{escape(words)}</text>'


def _short(rate: float) -> str:
    """Keep three significant digits, in thousands or millions."""
    rounded = float(f"{rate:.3g}")
    size, unit = (1e6, "M") if rounded >= 1e6 else (1e3, "k") if rounded >= 1e3 else (1, "")
    return f"{rounded / size:#.3g}".rstrip(".") + unit


def _entrants(result: Result) -> list[str]:
    return [engine for engine in ENGINES if engine in result.samples or engine in result.failed]


def _panel(result: Result, left: int, top: int) -> Iterator[str]:
    rates = {engine: result.data.rows / cost.seconds for engine, cost in result.medians().items()}
    yield _text(left, top + 12, "ink strong", result.workload)
    for place, engine in enumerate(_entrants(result)):
        x, y = left + _NAME_WIDTH, top + _PANEL_TITLE + place * _BAR_STEP
        bar, ink = ("ours", "ink") if engine == "tidemill" else ("peer", "soft")
        yield _text(left, y + 11, ink, ENGINES[engine])
        if engine not in rates:
            yield _text(x, y + 11, ink, "failed")
            continue
        width = max(1, _LONGEST_BAR * rates[engine] / max(rates.values()))
        yield f'<rect x="{x}" y="{y}" width="{width:.1f}" height="{_BAR_HEIGHT}" class="{bar}"/>'
        yield _text(x + width + 6, y + 11, ink, _short(rates[engine]))


def svg(results: Sequence[Result], cores: int) -> str:
    """Return the chart. Bars are linear from zero, and each panel has a scale of its own."""
    title = f"Rows per second on {cores} core{'s' if cores > 1 else ''}"
    parts = [
        _text(_MARGIN, _MARGIN + 12, "ink title", title),
        _text(_MARGIN, _MARGIN + 30, "soft", "Longer is faster. Each workload has its own scale."),
    ]
    drawn, top = [result for result in results if _entrants(result)], _MARGIN + _HEADER
    for first in range(0, len(drawn), _COLUMNS):
        row = drawn[first : first + _COLUMNS]
        for column, result in enumerate(row):
            parts += _panel(result, _MARGIN + column * _PANEL_WIDTH, top)
        top += _PANEL_TITLE + max(len(_entrants(result)) for result in row) * _BAR_STEP + _PANEL_GAP
    width = _MARGIN + max(1, min(_COLUMNS, len(drawn))) * _PANEL_WIDTH
    size = f'width="{width}" height="{top}"'
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" {size} viewBox="0 0 {width} {top}">',
            f"<title>{escape(title)}</title>",
            f"<style>{_STYLE}</style>",
            f'<rect {size} rx="6" class="page"/>',
            *parts,
            "</svg>\n",
        ]
    )
