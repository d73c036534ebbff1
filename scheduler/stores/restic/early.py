"""Starts restic before its input is ready, since it takes a second to derive its key and lock."""

import os
import shutil
import socket
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import IO

from scheduler.errors import BackupdError
from scheduler.stores.restic.locks import clear_own_locks
from scheduler.stores.restic.runner import Arguments, Outcome, Restic
from scheduler.system.process import held_until_children_end


class EarlyCall:
    """A restic that waits for its standard input. Until that has ended, it saves no snapshot."""

    def __init__(self, restic: Restic, arguments: Arguments, resources: ExitStack) -> None:
        """The `resources` are released once restic has ended."""
        self._restic = restic
        self._resources = resources
        self._outcome: Outcome | None = None
        self._called_off = threading.Event()
        their_end = self._connect()
        self._thread = threading.Thread(target=self._run, args=(arguments, their_end), daemon=True)
        self._thread.start()

    def feed(self, content: IO[bytes]) -> bool:
        """False if restic has ended without taking it."""
        try:
            shutil.copyfileobj(content, self._input)
            self._input.flush()
            self._end_input()
        except ConnectionError:
            return False
        return True

    def result(self) -> Outcome | None:
        """None if restic could not be started, or was stopped."""
        self._thread.join()
        with suppress(ConnectionError):
            self._resources.close()
        return self._outcome

    def call_off(self) -> None:
        self._called_off.set()
        self._thread.join()

    def _connect(self) -> int:
        """A pipe, which restic can also open as /dev/stdin. Return the end that it reads."""
        their_end, our_end = os.pipe()
        self._input: IO[bytes] = self._resources.enter_context(open(our_end, "wb"))  # noqa: SIM115
        return their_end

    def _end_input(self) -> None:
        self._input.close()

    def _run(self, arguments: Arguments, their_end: int) -> None:
        try:
            # Whoever gets no outcome calls restic in the usual way, and meets any lasting error there.
            with suppress(BaseException):
                self._outcome = self._restic.run(arguments, stdin=their_end, called_off=self._called_off)
        finally:
            os.close(their_end)


class EarlyUpload(EarlyCall):
    """Its input does not end with our death, on which restic would save the part that it has got."""

    def _connect(self) -> int:
        self._socket, their_end = socket.socketpair()
        self._resources.enter_context(self._socket)
        self._resources.enter_context(held_until_children_end(self._socket.fileno()))
        self._input = self._resources.enter_context(self._socket.makefile("wb"))
        return their_end.detach()

    def _end_input(self) -> None:
        self._socket.shutdown(socket.SHUT_WR)


class EarlyCalls:
    """Each is started on a guess of what will be wanted, and is used only for exactly that purpose."""

    def __init__(self, restic: Restic) -> None:
        self._restic = restic
        self._waiting: dict[object, EarlyCall] = {}

    def add(self, purpose: object, call: EarlyCall) -> None:
        self._waiting[purpose] = call

    def finish(
        self, purpose: object, content: IO[bytes], meanwhile: Callable[[], object] = lambda: None
    ) -> Outcome | None:
        """If no call could serve the purpose, dismiss them all and return None."""
        self._restic.watchdog.check()
        if (call := self._waiting.get(purpose)) and call.feed(content):
            meanwhile()
            if outcome := call.result():
                del self._waiting[purpose]
                return outcome
        self.dismiss()
        self._restic.watchdog.check()
        return None

    def dismiss(self) -> None:
        """A waiting restic has a lock, so this must come before any call that needs the repository alone."""
        calls, self._waiting = list(self._waiting.values()), {}
        for call in calls:
            call.call_off()
        outcomes = [call.result() for call in calls]
        if None in outcomes and not self._restic.watchdog.cancelled:
            with suppress(BackupdError):
                clear_own_locks(self._restic)  # restic leaves one if it is stopped while it takes it.
