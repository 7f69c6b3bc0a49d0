"""Results as Markdown, ready for the manual."""

from collections.abc import Iterable, Sequence

EXECUTORS = {True: "built-in simulator", False: "on the device"}
"""How a table names each value of ``fast_simulation``."""


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table row by row, as its figures arrive."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{float(f'{value:.3g}'):,g}" if value < 1000 else f"{float(f'{value:.3g}'):,.0f}"
