"""What dropping each backup adds to the loss, when any one device may be gone. Times are in horizons.

A backup serves the damage that is too old for its younger neighbour, and saves the way to its older one.
Losing a device changes that only if it holds the backup or one of the two, so one pass prices them all.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.exposure.dwell import IMMEDIATE_SHARE
from policies.exposure.networks import Floats

# An array with one value for each backup. Training compiles the same formulas for a single value.
Values = Any
Devices = NDArray[np.int64]

NO_DEVICE = -1
_TIE_BREAK = 1e-13


class Surroundings(NamedTuple):
    """A backup among its neighbours. The "next" ones take over if the neighbour's device is gone."""

    age: Values
    share: Values  # Of the damage that is noticed late, the part that a backup of this age precedes.
    device: Values
    younger: Values
    younger_share: Values
    younger_device: Values
    next_younger: Values
    next_younger_share: Values
    older: Values
    older_device: Values
    next_older: Values


def surroundings(ages: Floats, shares: Floats, devices: Devices) -> Surroundings:
    """The last axis runs from the new backup to the total loss, which are both on NO_DEVICE.

    A first axis, if there is one, holds jobs that are weighed side by side.
    """
    places = np.arange(ages.size).reshape(ages.shape)
    first, last = places[..., :1], places[..., -1:]
    is_change = devices[..., 1:] != devices[..., :-1]
    before_run = np.maximum.accumulate(np.where(is_change, places[..., :-1], first), axis=-1)
    after_run = np.minimum.accumulate(np.where(is_change, places[..., 1:], last)[..., ::-1], axis=-1)
    next_younger = np.concatenate((first, before_run[..., :-2]), axis=-1)
    next_older = np.concatenate((after_run[..., -3::-1], last), axis=-1)
    return Surroundings(
        age=ages[..., 1:-1],
        share=shares[..., 1:-1],
        device=devices[..., 1:-1],
        younger=ages[..., :-2],
        younger_share=shares[..., :-2],
        younger_device=devices[..., :-2],
        next_younger=ages.take(next_younger),
        next_younger_share=shares.take(next_younger),
        older=ages[..., 2:],
        older_device=devices[..., 2:],
        next_older=ages.take(next_older),
    )


def drop_cost(backup: Surroundings, risk: float) -> Values:
    """The loss added by dropping the backup for a new one on its device. `risk` is that of each device."""
    served, saved = backup.share - backup.younger_share, backup.older - backup.age
    more_saved = backup.next_older - backup.older
    younger_can_go = (backup.younger_device != backup.device) & (backup.younger_device != NO_DEVICE)
    older_can_go = (backup.older_device != backup.device) & (backup.older_device != NO_DEVICE)
    more_served = (backup.younger_share - backup.next_younger_share) * younger_can_go
    go_together = backup.younger_device == backup.older_device
    if_one_is_gone = more_served * saved + (served + more_served * go_together) * more_saved * older_can_go
    # Of backups that are worth nothing, the most crowded goes first: the clock may yet prove wrong.
    crowding = _TIE_BREAK * (backup.age - backup.younger)
    return (1 - risk) * served * saved + risk * if_one_is_gone + crowding


def repeat_cost(fresh_share: Values, newest_age: Values, newest_elsewhere: Values, risk: float) -> Values:
    """The loss added by writing to the device that already has the newest backup, and not to another."""
    return risk * (IMMEDIATE_SHARE + fresh_share) * (newest_elsewhere - newest_age)
