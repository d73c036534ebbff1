"""The discrepancy objective: keep the backups evenly spread over all of history."""

from policies.discrepancy.policy import DiscrepancyPolicy
from policies.discrepancy.process import Scheme
from policies.discrepancy.schemes import SHIPPED_KS, built_in_scheme, load_network
from policies.discrepancy.worst_case import SEQUENCES
from policies.model import PolicyError, Settings


def make_policy(settings: Settings, k: int) -> DiscrepancyPolicy:
    """The policy for k devices. Settings and weights that cannot work are refused here."""
    has_fresh_copy = settings.max_interval_s is not None
    scheme_k = k - has_fresh_copy
    if scheme_k < 2:
        needs = "3 devices when max_interval is set" if has_fresh_copy else "2 devices"
        raise PolicyError(
            f"the discrepancy objective needs at least {needs}, not {k}",
            hint="add a device" + (", or leave schedule.max_interval unset" if has_fresh_copy else ""),
        )
    try:
        scheme, description = _scheme_in_force(settings, scheme_k)
    except PolicyError as error:
        if not has_fresh_copy:
            raise
        count = f"with max_interval set, one of the {k} devices is a fresh copy, so k is {scheme_k}"
        raise PolicyError(str(error), hint="; ".join(filter(None, (error.hint, count)))) from error

    def scheme_for(backup_count: int) -> Scheme:
        # There are fewer backups while a device that was never written is absent.
        return scheme if backup_count == scheme_k else built_in_scheme(settings.name, backup_count)

    description += ", beside a fresh copy" if has_fresh_copy else ""
    return DiscrepancyPolicy(settings, scheme_k, scheme_for, description)


def check_total(settings: Settings, total: int) -> None:
    """As `make_policy` would refuse a number of devices, refuse the sum of their `max_backups`."""
    fresh = int(settings.max_interval_s is not None)
    if total < 2 + fresh:
        needs = "3 backups in all when max_interval is set" if fresh else "2 backups in all"
        raise PolicyError(f"the discrepancy objective needs {needs}", hint="raise max_backups")
    most = {"ddpg": SHIPPED_KS[-1], "worst-case": max(SEQUENCES)}.get(settings.name)
    if most and total > most + fresh:
        raise PolicyError(
            f"the {settings.name} policy keeps at most {most + fresh} backups in all, not {total}",
            hint="lower max_backups, or use the learned policy with objective: discrepancy",
        )


def _scheme_in_force(settings: Settings, k: int) -> tuple[Scheme, str]:
    if settings.name == "learned" and settings.weights is not None:
        scheme = load_network(settings.weights, k)
        return scheme, f"discrepancy: {scheme.description} for k={k} from {settings.weights}"
    scheme = built_in_scheme(settings.name, k)
    description = f"discrepancy: {scheme.description} for k={k}"
    if settings.name == "learned" and k not in SHIPPED_KS:
        description += f" (networks are shipped up to k={SHIPPED_KS[-1]})"
    return scheme, description
