"""A stretch of the regular grid that load lies on. Times are in seconds from 1970."""

from typing import NamedTuple

import numpy as np


class Steps(NamedTuple):
    """`size` consecutive steps of the load's grid."""

    first: int  # the time at which the first step starts
    length: int  # of a step, in seconds
    size: int  # the number of steps

    @property
    def starts(self) -> np.ndarray:
        return self.first + self.length * np.arange(self.size)

    @property
    def stop(self) -> int:
        """The time at which the last step ends."""
        return self.first + self.size * self.length

    @property
    def day(self) -> int:
        return 86400 // self.length

    def row(self, time: float) -> int:
        """The row of the first step that starts at `time` or later."""
        return int(-((self.first - time) // self.length))
