"""The order in which a device gives up its backups when it runs out of space."""

from collections.abc import Sequence
from dataclasses import replace

from policies.catalogue import serves_discrepancy
from policies.model import Settings
from policies.several.greedy import JointGreedy
from policies.several.stock import PlacedBackup, Stock


def order_of_dropping(
    settings: Settings, capacities: Sequence[int], stock: Stock, device: int, at: float
) -> list[PlacedBackup]:
    """Each backup is the one that the objective misses least, once those before it are gone."""
    greedy = JointGreedy(settings, capacities)
    stock = replace(stock, room=(0,) * len(stock.room))
    order = []
    while stock.can_take(device):
        if serves_discrepancy(settings):
            backup = _in_smallest_gap(stock, device, at, stock.first_time - settings.min_interval_s)
        else:
            chosen = greedy.choose(stock, [device], at).drop
            assert chosen is not None
            backup = chosen
        order.append(backup)
        stock = stock.without(backup)
    return order


def _in_smallest_gap(stock: Stock, device: int, at: float, time_zero: float) -> PlacedBackup:
    times = [at, *(backup.time for backup in stock.backups), time_zero]
    gaps_s = {backup: times[rank] - times[rank + 2] for rank, backup in enumerate(stock.backups)}
    return min(reversed(stock.droppable(device)), key=gaps_s.__getitem__)
