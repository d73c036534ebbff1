"""Tells what a store cannot clear away for good cause, or for the moment, from what someone must see to."""

STUCK = "could not be cleared of dropped backups"  # A backlog that lasts begins with these words.


def is_stuck(backlog: str) -> bool:
    return backlog.startswith(STUCK)
