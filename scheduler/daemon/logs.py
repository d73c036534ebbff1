"""The daemon's log: readable lines, or JSON, on standard output."""

import logging
import os
import sys

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

from scheduler.text import printable


def configure_logging(as_json: bool) -> None:
    processors: list[Processor] = [structlog.processors.add_log_level, _drop_empty_values]
    if as_json:
        processors += [
            structlog.processors.TimeStamper(fmt="iso", utc=True),
            structlog.processors.format_exc_info,
            structlog.processors.JSONRenderer(),
        ]
    else:
        if "JOURNAL_STREAM" not in os.environ:  # The journal has times of its own.
            processors.append(structlog.processors.TimeStamper(fmt="%Y-%m-%d %H:%M:%S", utc=False))
        renderer = structlog.dev.ConsoleRenderer(
            colors=sys.stdout.isatty() and not os.environ.get("NO_COLOR"),
            sort_keys=False,
            pad_event_to=18,
            exception_formatter=structlog.dev.plain_traceback,
        )
        processors += [_keep_text_harmless, renderer]
    structlog.configure(processors, structlog.make_filtering_bound_logger(logging.INFO))


def _drop_empty_values(logger: WrappedLogger, method: str, event: EventDict) -> EventDict:
    return {key: value for key, value in event.items() if value not in (None, "", (), [])}


def _keep_text_harmless(logger: WrappedLogger, method: str, event: EventDict) -> EventDict:
    return {key: printable(value) if isinstance(value, str) else value for key, value in event.items()}
