"""A relay on loopback that counts bytes and round trips, and can delay or stop them."""

import queue
import socket
import threading
import time
from contextlib import suppress


class Relay:
    def __init__(self, port):
        self.sent = self.received = 0  # The bytes from the clients, and to them.
        self.connections = 0
        self.round_trips = 0  # How often a client spoke again after it had been answered.
        self.limit = None  # After so many bytes in all, nothing more passes, and `is_stopped` is set.
        self.is_stopped = threading.Event()
        self.round_trip_s = 0.0  # The delay that it adds.
        self._target, self._lock = ("127.0.0.1", port), threading.Lock()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = []
        self.port = self._listener.getsockname()[1]
        _start(self._accept)

    def reset(self):
        """End the connections, and count from zero."""
        for end in self._sockets:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()
        self._sockets.clear()
        self.sent = self.received = self.connections = self.round_trips = 0
        self.limit = None
        self.is_stopped.clear()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.reset()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                server, was_answered = socket.create_connection(self._target), threading.Event()
                self._sockets += [client, server]
                self.connections += 1
                for source, sink in ((client, server), (server, client)):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    under_way = queue.Queue(256)
                    _start(self._take_in, source, under_way, source is client, was_answered)
                    _start(self._pass_on, under_way, sink, sink is client, was_answered)

    def _take_in(self, source, under_way, is_from_client, was_answered):
        with suppress(OSError):
            while chunk := source.recv(1 << 16):
                with self._lock:
                    if self.limit is not None and self.sent + self.received >= self.limit:
                        self.is_stopped.set()
                        return
                    self.sent += len(chunk) * is_from_client
                    self.received += len(chunk) * (not is_from_client)
                    if is_from_client and was_answered.is_set():
                        was_answered.clear()
                        self.round_trips += 1
                under_way.put((time.monotonic() + self.round_trip_s / 2, chunk))
        under_way.put((time.monotonic() + self.round_trip_s / 2, b""))

    def _pass_on(self, under_way, sink, is_to_client, was_answered):
        with suppress(OSError):
            while True:
                due, chunk = under_way.get()
                time.sleep(max(0, due - time.monotonic()))
                if not chunk:
                    sink.shutdown(socket.SHUT_WR)
                    return
                if is_to_client:
                    was_answered.set()
                sink.sendall(chunk)


def relayed(servers, place):
    """A relay to the server of this config entry, and the entry that leads through it."""
    if "port" not in place:
        relay = Relay(servers.rsync_port)
        return relay, {**place, "path": place["path"].replace(f":{servers.rsync_port}/", f":{relay.port}/")}
    relay = Relay(servers.ssh_port)
    with open(place["known_hosts"], "a") as known_hosts:
        known_hosts.write(f"[127.0.0.1]:{relay.port} {(servers.home / 'host.pub').read_text()}")
    return relay, {**place, "port": relay.port}


def _start(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()
