"""Which messages each receiver is owed. Kept in the state, so that nothing is lost or told twice."""

import hashlib
import socket
from collections.abc import Iterator, Sequence
from typing import Literal

from msgspec import Struct

from scheduler.monitoring.health import Problem, ProblemKind
from scheduler.state.store import Records, State
from scheduler.text import format_time, printable

_HEADLINES: dict[ProblemKind, tuple[str, str]] = {  # When it begins, and when it is over.
    "failure": ("a backup failed", "backups work again"),
    "stale": ("the newest backup is overdue", "the newest backup is fresh again"),
    "suspicion": ("the guard has stopped all backups", "backups were resumed"),
    "damage": ("the backup on {device} is damaged", "the damage on {device} is gone"),
    "device": ("{device} cannot be used", "{device} is no longer refused"),
    "attach": ("attach {device}", "no longer waiting for {device}"),
    "incomplete": ("a backup had trouble", "backups are complete again"),
    "unverified": ("{device} could not be verified", "{device} is verified again"),
    "traceless": ("{device} may lack some changes", "{device} is up to date again"),
    "ping": ("the ping does not count", "the ping counts again"),
    "space": ("{device} is short of space", "{device} has room again"),
}
_MOST_WAITING = 20
_LONGEST_TEXT = 1500


class Message(Struct, frozen=True):
    tone: Literal["failure", "warning", "success"]
    title: str
    body: str


class Told(Struct, frozen=True):
    """A problem that a receiver has heard of, or will."""

    kind: ProblemKind
    device: str
    text: str
    serial: int  # Of the newest backup at the time.


class News(Struct, frozen=True):
    """How things stand."""

    config: str
    time: float
    problems: Sequence[Problem]
    serial: int


class Outbox:
    """Of one receiver. The state holds a digest of its URL, never the URL."""

    def __init__(self, state: State, url: str) -> None:
        self._receiver = hashlib.sha256(url.encode()).hexdigest()[:16]
        self._told = Records(state, "told", tuple[Told, ...])
        self._waiting = Records(state, f"outbox {self._receiver}", Message)

    def waiting(self) -> list[tuple[int, Message]]:
        """Oldest first."""
        return sorted((int(number), message) for number, message in self._waiting.all().items())

    def remove(self, number: int) -> None:
        self._waiting.delete(str(number))

    def is_behind(self, news: News) -> bool:
        return bool(self._compare(news)[1])

    def post(self, news: News) -> None:
        """Call it inside a transaction: another process may be about to post the same."""
        told, messages = self._compare(news)
        numbers = [number for number, _ in self.waiting()]
        for message in messages:
            numbers.append(max(numbers, default=0) + 1)
            self._waiting.put(message, str(numbers[-1]))
        for number in numbers[:-_MOST_WAITING]:
            self.remove(number)
        self._told.put(told, self._receiver)

    def _compare(self, news: News) -> tuple[tuple[Told, ...], list[Message]]:
        before = {(told.kind, told.device): told for told in self._told.get(self._receiver) or ()}
        after, messages = {}, []
        for told, problem in _worth_telling(news):
            if (topic := (told.kind, told.device)) not in before and topic not in after:
                messages.append(_alarm(news, told, problem))
            after[topic] = before.get(topic, told)
        for topic, told in before.items():
            if told.kind == "failure" and told.serial == news.serial:
                after[topic] = told  # Only a new backup ends it: a crash leaves no failure in the journal.
            elif topic not in after:
                messages.append(_all_clear(news, told))
        return tuple(after.values()), messages


def _worth_telling(news: News) -> Iterator[tuple[Told, Problem]]:
    for problem in news.problems:
        if problem.kind in _HEADLINES:
            # A streak of failures is one matter, whichever devices the retries go to.
            device = "" if problem.kind in ("failure", "incomplete") else problem.device or ""
            yield Told(problem.kind, device, problem.message[:_LONGEST_TEXT], news.serial), problem


def _alarm(news: News, told: Told, problem: Problem) -> Message:
    title, body = _words(news, _HEADLINES[told.kind][0].format(device=told.device), told.text, problem.hint)
    return Message(
        "failure" if told.kind in ("failure", "stale", "suspicion", "damage") else "warning", title, body
    )


def _all_clear(news: News, told: Told) -> Message:
    headline = _HEADLINES[told.kind][1].format(device=told.device)
    return Message("success", *_words(news, headline, f"Resolved: {told.text}"))


def _words(news: News, headline: str, *lines: str) -> tuple[str, str]:
    footer = f"{news.config}, {format_time(news.time)}"  # Delivery may come much later.
    body = "\n".join(printable(line) for line in (*lines, footer) if line)
    return printable(f"backupd on {socket.gethostname()}: {headline}"), body
