"""Choose the settings of IBM's Pauli twirling so that it spends exactly the shots asked for.

IBM runs a number of random variants of a circuit, each for the same number of shots, and rounds
their product up. So the device picks both numbers, and only asks for totals that they make.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

# As IBM chooses them: up to 32 variants, of at least 64 shots.
MOST_VARIANTS = 32
FEWEST_SHOTS_EACH = 64


@dataclass(frozen=True)
class Twirling:
    """The user's ``num_randomizations`` and ``shots_per_randomization``; ``None`` is "auto"."""

    variants: int | None = None
    shots_each: int | None = None

    @property
    def most_shots(self) -> int | None:
        """The most shots of one twirled circuit: the product of both numbers, if both are given."""
        return self.variants * self.shots_each if self.variants and self.shots_each else None

    def split(self, shots: int) -> tuple[int, int]:
        """Return the variants, and the shots of each, whose product is at most ``shots``."""
        if self.shots_each and not self.variants:
            each = min(self.shots_each, shots)
            return shots // each, each
        variants = self.variants or min(MOST_VARIANTS, max(1, shots // FEWEST_SHOTS_EACH))
        variants = min(variants, shots)
        return variants, shots // variants


def twirling_of(options: Any) -> Twirling | None:
    """Read the Sampler's ``twirling`` options. Return ``None`` if twirling is off."""
    if not (options.enable_gates or options.enable_measure):
        return None
    given = (options.num_randomizations, options.shots_per_randomization)
    return Twirling(*(int(number) if isinstance(number, Integral) else None for number in given))
