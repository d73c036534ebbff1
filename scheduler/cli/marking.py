"""What `mark`, `unmark` and `bisect` share."""

from collections.abc import Sequence

from scheduler.cli.output import print_warning
from scheduler.devices.marks import deliver_marks, set_marks
from scheduler.job import Job
from scheduler.restore.catalog import Candidate, find_candidates, not_found_error


def named_backups(job: Job, names: Sequence[str]) -> tuple[list[Candidate], list[Candidate]]:
    """The backups that these ids or devices name, and all that there are. Both come newest first."""
    everything, unknown = find_candidates(job, job.config.devices)
    named = set()
    for name in names:
        device = job.find_device(name)
        fitting = (
            one for one in everything if (one.device == device if device else one.backup.id == name.lower())
        )
        if (found := next(fitting, None)) is None:
            raise not_found_error(job, name, unknown)
        named.add(found)
    return [one for one in everything if one in named], everything


def change_marks(job: Job, backups: Sequence[Candidate], reason: str) -> bool:
    """An empty reason takes the marks back. Returns whether the devices have the change."""
    set_marks(job, [one.backup for one in backups], reason)
    if job.is_without_config or job.state.job_id.get() is None:
        print_warning(
            "the devices were only read, so this change of marks holds for you on this machine alone"
        )
        return False
    obstacles = deliver_marks(job)
    for obstacle in obstacles.values():
        print_warning(f"{obstacle}: the change of marks is in force, and is written to it later")
    return not obstacles
