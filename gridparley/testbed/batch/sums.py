"""The sums of the signals that a batch's homes would each send."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from protocol.common.arrays import Floats
from protocol.messages import in_milliwatts


@dataclass
class SignalSums:
    """Numbers and profiles by name. A name is there only if some home has sent it."""

    numbers: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    profiles: dict[str, Floats] = field(default_factory=dict)

    def add_numbers(self, name: str, values: Floats) -> None:
        """Add one number from each of some homes."""
        if len(values):
            self.numbers[name] += float(values.sum())

    def add_profiles(self, name: str, rows_kw: Floats) -> None:
        """Add one profile from each of some homes, rounded as its message would be."""
        if len(rows_kw):
            self.profiles[name] = self.profiles.get(name, 0.0) + in_milliwatts(rows_kw).sum(axis=0)

    def add(self, numbers: Mapping[str, float], profiles: Mapping[str, Floats]) -> None:
        """Add one home's signals, or other sums."""
        for name, number in numbers.items():
            self.numbers[name] += number
        for name, profile in profiles.items():
            self.add_profiles(name, np.atleast_2d(profile))
