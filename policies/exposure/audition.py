"""The released import path of `policy_selection`."""

from policies.exposure.policy_selection import SelectedPolicy as Auditioned

__all__ = ["Auditioned"]
