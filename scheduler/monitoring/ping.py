"""A dead man's switch, in the Healthchecks convention: /start, then the URL itself or /fail."""

import base64
import time
from functools import partial
from http import HTTPStatus
from urllib.error import HTTPError, URLError
from urllib.parse import quote, unquote_to_bytes, urlsplit, urlunsplit
from urllib.request import Request, urlopen

from scheduler.errors import BackupdError
from scheduler.monitoring.lane import Lane, Warn, describe_failure
from scheduler.system.pulse import Pulse, Stalled
from scheduler.text import printable

_TIMEOUT_S = 5.0
_PAUSES_BEFORE_RETRIES_S = (0.5, 2.0)
_LONGEST_BODY = 2000


class Pinger:
    def __init__(self, url: str, warn: Warn) -> None:
        self.lane = Lane("ping ping_url", warn, most_waiting=4)
        self._url = url

    def start(self) -> None:
        self.lane.add(partial(self._send, "/start", "", ()))  # A late one would only mislead.

    def end(self, error: str) -> None:
        self.lane.add(partial(self._send, "/fail" if error else "", error, _PAUSES_BEFORE_RETRIES_S))

    def _send(self, suffix: str, body: str, pauses_s: tuple[float, ...]) -> None:
        request = make_request(self._url, suffix, body)
        for pause_s in (0, *pauses_s):
            time.sleep(pause_s)
            cause, may_pass = _try_once(request)
            if not may_pass:
                break
        if cause:
            raise BackupdError(cause)


def make_request(url: str, suffix: str, body: str) -> Request:
    parts = urlsplit(url)
    login, _, host = parts.netloc.rpartition("@")
    path = parts.path.rstrip("/") + suffix if suffix else parts.path
    path, query = (quote(it, safe="%/?:@!$&'()*+,;=") for it in (path, parts.query))
    request = Request(
        urlunsplit((parts.scheme, host, path, query, "")),
        data=printable(body)[:_LONGEST_BODY].encode(),
        headers={"User-Agent": "backupd", "Content-Type": "text/plain; charset=utf-8"},
    )
    if login:
        credentials = base64.b64encode(unquote_to_bytes(login if ":" in login else f"{login}:"))
        request.add_unredirected_header("Authorization", f"Basic {credentials.decode()}")
    return request


def _try_once(request: Request) -> tuple[str, bool]:
    """Why it failed, if it did, and whether that may pass."""
    try:
        # The socket's timeout covers neither a name lookup nor a server that answers byte by byte.
        Pulse(2 * _TIMEOUT_S).watch(lambda: urlopen(request, timeout=_TIMEOUT_S).close())
    except HTTPError as error:
        error.close()
        is_passing = error.code == HTTPStatus.TOO_MANY_REQUESTS or error.code >= 500
        return f"the server answered {error.code}", is_passing
    except (OSError, Stalled) as error:
        cause = error.reason if isinstance(error, URLError) and isinstance(error.reason, OSError) else error
        return "no answer" if isinstance(cause, TimeoutError | Stalled) else describe_failure(cause), True
    return "", False
