"""The exception that the package raises for a circuit or an option that it refuses."""


class CutError(ValueError):
    """A request that pl-wirecut refuses. The message names the cause and the way out."""
