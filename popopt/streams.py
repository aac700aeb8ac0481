"""Random numbers for compiled loops: the n-th number of a stream is a function of its seed and n."""

from __future__ import annotations

import numpy as np

from popopt.compiled_code import inner_kernel


@inner_kernel
def mix(value: np.uint64) -> np.uint64:
    """SplitMix64's output function (Steele, Lea and Flood, 2014)."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@inner_kernel
def uniform(seed: np.uint64, index: int) -> float:
    """The index-th number in [0, 1) of a stream: the top 53 bits of SplitMix64."""
    bits = mix(seed + np.uint64(index) * np.uint64(0x9E3779B97F4A7C15))
    return (bits >> np.uint64(11)) * 2.0**-53  # type: ignore[return-value]
