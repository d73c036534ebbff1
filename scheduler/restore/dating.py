"""When backups were really made, as far as their order can correct a wrong clock."""

from collections.abc import Iterable

from scheduler.formats.marker import Backup


class Dating:
    """A date in the future is wrong. So is one that lies before the date of an earlier backup."""

    def __init__(self, backups: Iterable[Backup], now: float) -> None:
        ordered = sorted(backups, key=lambda backup: backup.stamp.serial)
        # This machine's clock may be the one that is behind, as on a rescue system.
        present = max([now, *(backup.stamp.ended for backup in ordered[-1:])])
        self.misdated: set[str] = set()
        self._started_after: dict[str, float | None] = {}
        self._ended_by: dict[str, float] = {}
        last_sound: Backup | None = None
        for backup in ordered:
            is_out_of_order = last_sound and backup.stamp.ended < last_sound.stamp.ended
            if backup.stamp.ended > present or is_out_of_order or backup.stamp.is_backdated(present):
                self.misdated.add(backup.id)
            else:
                last_sound = backup
            self._started_after[backup.id] = last_sound.stamp.started if last_sound else None
        bound = present
        for backup in reversed(ordered):
            if backup.id not in self.misdated:
                bound = backup.stamp.ended
            self._ended_by[backup.id] = bound

    def started_after(self, backup: Backup) -> float | None:
        """The earliest moment at which it can have begun. None if nothing tells."""
        return self._started_after[backup.id]

    def ended_by(self, backup: Backup) -> float:
        """The latest moment at which it can have ended."""
        return self._ended_by[backup.id]
