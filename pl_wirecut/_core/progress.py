"""Progress bars that appear only when there is something to wait for."""

from tqdm import tqdm

QUIET_SECONDS = 2.0


def progress_bar(description: str, total: float | None = None, unit: str = "it") -> tqdm:
    """Return a bar on standard error, for a ``with`` block. It appears only after two seconds."""
    return tqdm(desc=description, total=total, unit=unit, delay=QUIET_SECONDS, leave=False)
