"""A dead man's switch, in the Healthchecks convention: /start, then the URL itself or /fail."""

import base64
import re
import time
from collections import deque
from functools import partial
from http import HTTPStatus
from urllib.error import HTTPError, URLError
from urllib.parse import quote, unquote_to_bytes, urlsplit, urlunsplit
from urllib.request import Request, urlopen

from scheduler.errors import BackupdError
from scheduler.monitoring.background import BackgroundQueue, Warn, describe_failure
from scheduler.system.watchdog import Stalled, StallWatchdog
from scheduler.text import printable

_TIMEOUT_S = 5.0
_PAUSES_BEFORE_RETRIES_S = (0.5, 2.0)
_LONGEST_BODY = 2000
_LONGEST_ANSWER = 200
_UNQUOTED = "%/?:@!$&'()*+,;="


class Pinger:
    def __init__(self, url: str, warn: Warn) -> None:
        self.queue = BackgroundQueue("ping ping_url", warn, most_waiting=4)
        self._url = url
        # For each ping of a success, why it did not count, or nothing. Not every service knows the others.
        self.outcomes: deque[str] = deque(maxlen=1)

    def start(self) -> None:
        self.queue.add(partial(self._send, "/start", "", ()))  # A late start would mislead, so no retry.

    def end(self, error: str) -> None:
        self.queue.add(partial(self._send, "/fail" if error else "", error, _PAUSES_BEFORE_RETRIES_S))

    def _send(self, suffix: str, body: str, pauses_s: tuple[float, ...]) -> None:
        request = make_request(self._url, suffix, body)
        for pause_s in (0, *pauses_s):
            time.sleep(pause_s)
            cause, may_pass = _try_once(request)
            if not may_pass:
                break
        if not suffix:
            self.outcomes.append(cause)
        if cause:
            raise BackupdError(cause)


def make_request(url: str, suffix: str, body: str) -> Request:
    parts = urlsplit(url)
    login, _, host = parts.netloc.rpartition("@")
    path = parts.path.rstrip("/") + suffix if suffix else parts.path
    request = Request(
        urlunsplit((parts.scheme, host, quote(path, _UNQUOTED), quote(parts.query, _UNQUOTED), "")),
        data=printable(body)[:_LONGEST_BODY].encode(),
        headers={"User-Agent": "backupd", "Content-Type": "text/plain; charset=utf-8"},
    )
    if login:
        credentials = base64.b64encode(unquote_to_bytes(login if ":" in login else f"{login}:"))
        request.add_unredirected_header("Authorization", f"Basic {credentials.decode()}")
    return request


def _try_once(request: Request) -> tuple[str, bool]:
    """Returns why it failed, if it did, and whether that may pass."""
    try:
        # The socket's timeout covers neither a name lookup nor a server that answers byte by byte.
        return StallWatchdog(2 * _TIMEOUT_S).watch(partial(_judge_answer, request))
    except HTTPError as error:
        error.close()
        is_passing = error.code == HTTPStatus.TOO_MANY_REQUESTS or error.code >= 500
        return f"the server answered {error.code}", is_passing
    except (OSError, Stalled) as error:
        cause = error.reason if isinstance(error, URLError) and isinstance(error.reason, OSError) else error
        return "no answer" if isinstance(cause, TimeoutError | Stalled) else describe_failure(cause), True


def _judge_answer(request: Request) -> tuple[str, bool]:
    """A status of 200 does not prove that the ping counted. The answer may hold the URL, so is not shown."""
    with urlopen(request, timeout=_TIMEOUT_S) as response:
        if response.url != request.full_url and response.headers.get_content_type() == "text/html":
            return "the server redirected it to a web page, perhaps to log in; check the URL", False
        answer = response.read(_LONGEST_ANSWER).strip().lower()
    # Healthchecks gives the reason for ignoring a ping in brackets.
    if answer == b"ok (not found)":
        return "the service does not know this check; check the URL", False
    if answer == b"ok (rate limited)":
        return "the service ignored it, as it gets too many", True
    if re.match(rb'ok \(|\{\s*"ok"\s*:\s*false', answer):
        return "the service ignored it; check the URL", False
    return "", False
