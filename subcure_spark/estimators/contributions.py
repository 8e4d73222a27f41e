"""What each row contributes to a fit, in terms that every model shares."""

from typing import NamedTuple

import numpy as np


class Contributions(NamedTuple):
    """Per row: its outcome's factor in the effect, its term in the sandwich, and its leverage.

    `share` is its part of the information about the effect. The shares add up to 1.
    """

    loading: np.ndarray
    score: np.ndarray
    leverage: np.ndarray
    share: np.ndarray
    first_stage: np.ndarray | float = 0.0  # with instruments: the loading times the first stage's residual
    room: np.ndarray | float = 1.0  # 1 - its leverage on the fixed effects, which `leverage` leaves out
