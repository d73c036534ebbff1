"""A scheme for any k that needs no training."""

from policies.discrepancy.process import Floats, balanced_steps, merged_gaps


class Greedy:
    """Drops the backup that opens the smallest gap, and takes the balanced step."""

    description = "smallest-gap rule"

    def weigh(self, gaps: Floats) -> tuple[Floats, Floats]:
        # Rounded, so that ties go to the oldest backup and not to rounding error.
        return merged_gaps(gaps).round(9), balanced_steps(gaps)
