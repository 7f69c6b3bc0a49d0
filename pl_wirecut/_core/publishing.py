"""Give public objects the names by which users import them."""

from typing import Any


def publish(module: str, *objects: Any) -> None:
    """Set the ``__module__`` of classes and functions to the public module that exports them.

    Pickles and the reprs of classes then name that module, which never moves.
    """
    for item in objects:
        item.__module__ = module
        if not isinstance(item, type) and hasattr(item, "tape_transform"):
            # A PennyLane transform would be pickled by value, with the private names that it uses.
            item.__reduce_ex__ = lambda _, name=item.__name__: name
