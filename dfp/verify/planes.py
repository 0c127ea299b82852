"""A bound on n / d + g over a range of d, from planes at two levels of d.

Each plane says n / s + g <= height + slope * d at every point, for its level s. Between two levels, 1 / d is a mean of
their reciprocals, so the same mean of the two planes bounds n / d + g by a function of d alone, A + B d + C / d. Its
error falls with the square of the gap between the levels.
"""

import math
from typing import NamedTuple

from dfp.verify import bounds
from dfp.verify.bounds import Bound


class Plane(NamedTuple):
    """n / level + g <= height + slope * d. At an infinite level, the slope is 0."""

    level: float
    height: Bound
    slope: float


class Peak(NamedTuple):
    """The bound between two levels, and the d at which it is reached."""

    bound: Bound
    place: float


def peak_between(left: Plane, right: Plane) -> Peak:
    """The left plane's slope must not be negative if the right one's level is infinite."""
    if right.level == math.inf:
        height = max(left.height.value, right.height.value) + left.slope * left.level
        return Peak(bounds.implied(height, left.height, right.height), math.inf)
    # The share of the left plane is a + b / d.
    b = 1 / (1 / left.level - 1 / right.level)
    a = -b / right.level
    heights = left.height.value - right.height.value
    slopes = left.slope - right.slope
    constant = right.height.value + a * heights + b * slopes
    linear = right.slope + a * slopes
    inverse = b * heights
    places = [left.level, right.level]
    if linear < 0 and inverse < 0:
        places.append(min(max(math.sqrt(inverse / linear), left.level), right.level))
    height, place = max((constant + linear * d + inverse / d, d) for d in places)
    return Peak(bounds.implied(height, left.height, right.height), place)
