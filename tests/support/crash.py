"""With the arguments CONFIG DEVICE NOW N: a backup that kills itself just before its Nth change."""

import os
import signal
import sys

from scheduler.backup.run import Request, run_backup
from scheduler.config.load import load_config
from scheduler.job import Job

LOCAL_CHANGES = {"os.rename", "os.link", "os.remove", "os.rmdir", "os.mkdir", "ctypes.dlsym"}


def main(config, device, now, doomed_step):
    job, steps = Job(load_config(config), lambda: float(now)), 0
    is_local = job.device(device).location.transport == "local"

    def count_step(event, arguments):
        nonlocal steps
        is_command = event == "subprocess.Popen" and arguments[0] in ("rsync", "ssh")
        if is_command or (is_local and event in LOCAL_CHANGES):
            steps += 1
            if steps == int(doomed_step):
                os.kill(os.getpid(), signal.SIGKILL)

    def arm(label, done, total):
        if label == "marking the start":
            sys.addaudithook(count_step)

    with job.writing():
        run = run_backup(job, Request(device), arm)
    sys.stdout.write(run.error)
    sys.stdout.flush()
    os._exit(0 if run.succeeded else 1)


if __name__ == "__main__":
    main(*sys.argv[1:])
