"""Whether the fragments fit the device."""

from pl_wirecut.errors import CutError
from pl_wirecut.planning.partition import Partition


def check_width(partition: Partition, available: int) -> None:
    """Refuse a partition whose widest fragment needs more wires than there are."""
    if partition.width <= available:
        return
    widest = max(partition.fragments, key=lambda fragment: fragment.width)
    if partition.links:
        what, remedy = f"Fragment {widest.index}", "Mark more cuts"
    else:
        what, remedy = "No qml.WireCut divides this circuit, so it", "Mark cuts that do"
    raise CutError(
        f"{what} needs {widest.width} wires (the circuit's {list(widest.wires)}), but the device "
        f"has {available}. {remedy}, or pass partition= or auto_cutter=True to have them placed."
    )
