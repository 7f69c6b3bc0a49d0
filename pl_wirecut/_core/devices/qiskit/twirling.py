"""Twirling that spends exactly the shots that it is given.

IBM runs a number of random variants of a circuit, each for the same number of shots, and rounds
their product up. So the device picks both numbers, and only asks for counts that they make.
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
        """If both numbers are given, a circuit that wants more than their product is repeated."""
        return self.variants * self.shots_each if self.variants and self.shots_each else None

    def split(self, shots: int) -> tuple[int, int]:
        """Variants, and the shots of each, whose product is ``shots`` or a little less."""
        if self.shots_each and not self.variants:
            each = min(self.shots_each, shots)
            return shots // each, each
        variants = self.variants or min(MOST_VARIANTS, max(1, shots // FEWEST_SHOTS_EACH))
        variants = min(variants, shots)
        return variants, shots // variants


def twirling_of(options: Any) -> Twirling | None:
    """What the Sampler's ``twirling`` options ask for, if they turn it on."""
    if not (options.enable_gates or options.enable_measure):
        return None
    given = (options.num_randomizations, options.shots_per_randomization)
    return Twirling(*(int(number) if isinstance(number, Integral) else None for number in given))
