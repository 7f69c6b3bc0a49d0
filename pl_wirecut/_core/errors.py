"""The one exception that every refusal raises."""


class CutError(ValueError):
    """A request that pl-wirecut refuses. The message names the cause and the way out."""
