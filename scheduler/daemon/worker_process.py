"""The worker process's side: read the assignment, do it, answer."""

import pickle
import sys
from functools import cache

from scheduler.backup.run import Request, failure_hooks_on_error, run_backup
from scheduler.daemon.worker import Assignment, Begun, Result
from scheduler.errors import BackupdError, Busy
from scheduler.job import Job
from scheduler.restore.verify import verify_device
from scheduler.system.laptop import staying_awake
from scheduler.system.signals import unwind_on_termination


def carry_out(assignment: Assignment) -> Result:
    job = Job(assignment.config)
    try:
        if assignment.verify is not None:
            with staying_awake("A backup is being verified", job.config.keep_awake):
                return Result(verify_device(job, job.device(assignment.verify), scheduled=True)[0])
        with failure_hooks_on_error(job), job.writing():
            run = run_backup(job, Request(scheduled=True), lambda label, done, total: _tell_start_once(job))
        return Result(run)
    except (Busy, KeyboardInterrupt):
        return Result()
    except BackupdError as error:
        return Result(error=str(error), hint=error.hint)


@cache
def _tell_start_once(job: Job) -> None:
    pickle.dump(Begun(job.state.runs(1, "backup")[0].device), sys.stdout.buffer)
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    unwind_on_termination()
    pickle.dump(carry_out(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
