"""From settings to a policy for several backups on a device. Each is imported only when it is asked for."""

from collections.abc import Sequence

from policies.catalogue import MAX_DEVICES, serves_discrepancy
from policies.memory import Memory
from policies.model import Settings
from policies.several.policy import StockPolicy, require_max_interval


def make_stock_policy(settings: Settings, capacities: Sequence[int], memory: Memory) -> StockPolicy:
    if not serves_discrepancy(settings):
        require_max_interval(settings)
    is_one_small_device = settings.name == "learned" and len(capacities) == 1 and capacities[0] <= MAX_DEVICES
    # One device with n backups poses the very problem of n devices with one each.
    if serves_discrepancy(settings) or is_one_small_device:
        from policies.several.as_devices import AsDevices

        return AsDevices(settings, capacities, memory)
    if settings.name == "learned":
        from policies.several.learned import make_learned

        return make_learned(settings, capacities, memory)
    if settings.name == "greedy":
        from policies.several.greedy import JointGreedy

        return JointGreedy(settings, capacities)
    from policies.several.classic import CLASSIC_POLICIES

    return CLASSIC_POLICIES[settings.name](settings, capacities)
