"""A short-lived process that delivers the outboxes, so that Apprise's memory is given back."""

import json
import logging
import math
import os
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import apprise

from scheduler.monitoring.outbox import Message, Outbox
from scheduler.state import locks
from scheduler.state.store import State

_LOCK = "courier.lock"
_PATIENCE_WITH_REFUSALS_S = 20.0  # Each try at a service that hangs takes seconds.
_SHORT_LENGTH = 400
_WITHOUT_DETAILS = "This service refused the details. Run: backupd status"


def unusable_urls(urls: Sequence[str]) -> list[int]:
    """Their places in the list. Nothing is sent."""
    logging.getLogger("apprise").disabled = True  # It quotes URLs.
    return [index for index, url in enumerate(urls) if not len(apprise.Apprise(url))]


def deliver_all(state_dir: str, urls: list[str]) -> list[str]:
    """Return the complaints, which name a receiver by its place in the config and never by its URL."""
    asset = apprise.AppriseAsset(app_id="backupd", app_desc="backupd", interpret_emojis=False)
    services = {url: apprise.Apprise(url, asset=asset) for url in urls}
    # Side by side, so that a service that hangs does not keep the news from the others.
    with locks.exclusive(state_dir, _LOCK, on_wait=lambda rival: None), ThreadPoolExecutor(len(urls)) as pool:
        deliveries = {
            url: pool.submit(_deliver, state_dir, url, service) for url, service in services.items()
        }
    return [
        f"notify[{urls.index(url)}] {complaint}"
        for url, delivery in deliveries.items()
        for complaint in delivery.result()
    ]


def _deliver(state_dir: str, url: str, service: apprise.Apprise) -> list[str]:
    if not len(service):
        return ["is not a URL that Apprise can use"]
    for plugin in service:
        # Apprise knows each service's limit on length, but by default sends what exceeds it.
        if plugin.overflow_mode == apprise.OverflowMode.UPSTREAM and "overflow=" not in url:
            plugin.overflow_mode = apprise.OverflowMode.TRUNCATE
    with closing(State(state_dir)) as state:
        return _empty(Outbox(state, url), service)


def _empty(outbox: Outbox, service: apprise.Apprise) -> list[str]:
    """Apprise does not say whether a service is down or refuses one message. The next message tells."""
    complaints = []
    refused: list[tuple[int, Message]] = []
    deadline = math.inf
    for number, message in outbox.waiting():
        if time.monotonic() > deadline:
            break
        began = time.monotonic()
        if not _offer(service, message):
            refused.append((number, message))
            deadline = min(deadline, began + _PATIENCE_WITH_REFUSALS_S)
            continue
        outbox.remove(number)
        # The service works, but it may have come back only now, so these get one more chance.
        for earlier_number, earlier in refused:
            if not _offer(service, earlier):
                complaints.append(f'takes other messages, but not "{earlier.title}", which is given up')
            outbox.remove(earlier_number)
        refused.clear()
        deadline = math.inf
    if refused:
        complaints.append("did not take a message, which is kept for later")
    return complaints


def _offer(service: apprise.Apprise, message: Message) -> bool:
    """Whether the service took the message, whole, cut short, or at least its title."""
    details, _, footer = message.body.rpartition("\n")
    shortened = details if len(details) <= _SHORT_LENGTH else f"{details[:_SHORT_LENGTH]}..."
    tone = apprise.NotifyType(message.tone)
    return any(
        service.notify(body, message.title, tone, apprise.NotifyFormat.TEXT)
        for body in (message.body, f"{shortened}\n{footer}", _WITHOUT_DETAILS)
    )


if __name__ == "__main__":
    logging.disable()  # Apprise's log quotes URLs.
    with open(os.dup(1), "w") as answer:
        os.dup2(2, 1)  # Whatever a plugin prints must not pass for our answer.
        answer.write("\n".join(deliver_all(*json.load(sys.stdin))))
