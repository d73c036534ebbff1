"""Tell from the backups' dates how often the disks may be swapped."""

from collections.abc import Sequence

import numpy as np

from policies.exposure.networks import Floats
from policies.several.costs import Devices, Values


def fits_a_rhythm(times: Floats, devices: Devices, k: int, swaps_s: Sequence[float], wait_s: float) -> Values:
    """For each job, whether its backups could come from disks that take turns of one of these lengths.

    Each row holds one job's backups, newest first. A few backups may fit several rhythms, and those from
    irregular swaps usually fit none.
    """
    rows = np.arange(len(times))[:, None]
    newest_ranks = (devices[:, :, None] == np.arange(k)).argmax(axis=1)
    turns_ago = newest_ranks.argsort().argsort()[rows, devices]
    # The run after a disk's last one went to the next disk, even if that backup is gone by now.
    turn_starts = times[rows, np.sort(newest_ranks)[:, 1:]] + wait_s
    runs_s = np.hstack((times, turn_starts)) - times[:, :1]
    turns_ago = np.hstack((turns_ago, np.tile(np.arange(k - 1), (len(times), 1))))
    # Counted in turns and moved into the present one, all runs must lie within one turn of the round.
    phases = np.sort((runs_s[:, None] / np.array(swaps_s)[:, None] + turns_ago[:, None]) % k)
    gaps = np.diff(phases, append=phases[..., :1] + k)
    return (gaps > k - 1 + 1e-6).any(axis=(1, 2))
