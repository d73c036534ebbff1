"""A short-lived process that delivers the outboxes, so that Apprise's memory is given back."""

import json
import logging
import os
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import apprise

from scheduler.monitoring.outbox import Outbox
from scheduler.state import locks
from scheduler.state.store import State

_LOCK = "courier.lock"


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
        causes = {url: pool.submit(_deliver, state_dir, url, service) for url, service in services.items()}
    return [f"notify[{urls.index(url)}] {it.result()}" for url, it in causes.items() if it.result()]


def _deliver(state_dir: str, url: str, service: apprise.Apprise) -> str:
    if not len(service):
        return "is not a URL that Apprise can use"
    with closing(State(state_dir)) as state:
        outbox = Outbox(state, url)
        for number, message in outbox.waiting():
            tone = apprise.NotifyType(message.tone)
            if not service.notify(message.body, message.title, tone, apprise.NotifyFormat.TEXT):
                return "did not take a message, which is kept for later"
            outbox.remove(number)
    return ""


if __name__ == "__main__":
    logging.disable()  # Apprise's log quotes URLs.
    with open(os.dup(1), "w") as answer:
        os.dup2(2, 1)  # Whatever a plugin prints must not pass for our answer.
        answer.write("\n".join(deliver_all(*json.load(sys.stdin))))
