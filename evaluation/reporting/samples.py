"""What the intervals are worked out from. Episodes come in scenarios, and a scenario is one observation."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ndmapf_env.arrays import FloatArray

TAIL = 0.025
"""The chance that the truth lies beyond one end of an interval."""


class Sample(NamedTuple):
    mean: float
    values: FloatArray  # each scenario's mean
    weights: FloatArray  # how many episodes it has

    @classmethod
    def of(cls, values: pd.Series, scenarios: pd.Series, sole: bool) -> "Sample":
        """Group the episodes' values by scenario.

        If the experiment has one scenario alone (`sole`), its episodes are the observations.
        """
        values = values.astype(float).dropna()
        if sole:
            return cls(float(values.mean()), values.to_numpy(), np.ones(len(values)))
        groups = values.groupby(scenarios[values.index])
        return cls(float(values.mean()), groups.mean().to_numpy(), groups.size().to_numpy(float))
