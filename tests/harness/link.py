"""A network link on loopback that can be slow or cut, and that counts its bytes. It needs no privileges."""

import contextlib
import queue
import socket
import threading
import time
from collections.abc import Callable
from typing import Self


def in_background(work: Callable[[], None]) -> None:
    threading.Thread(target=work, daemon=True).start()


class Link:
    """Forwards `address` to `target`. Its bandwidth is not limited."""

    def __init__(self, target: str, round_trip: float = 0) -> None:
        host, port = target.rsplit(":", 1)
        self.target, self.delay = (host, int(port)), round_trip / 2
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self.sent = 0
        self.counting = threading.Lock()
        # While this is clear, nothing passes and nothing is reset, as when packets are dropped.
        self.up = threading.Event()
        self.up.set()
        in_background(self._accept)

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                near, _ = self.listener.accept()
                threading.Thread(target=self._join, args=[near], daemon=True).start()

    def _join(self, near: socket.socket) -> None:
        time.sleep(2 * self.delay)  # TCP's own handshake
        self.up.wait()
        with near, contextlib.suppress(OSError), socket.create_connection(self.target) as far:
            back = threading.Thread(target=self._carry, args=[far, near, False], daemon=True)
            back.start()
            self._carry(near, far, True)
            back.join()

    def _carry(self, source: socket.socket, sink: socket.socket, outward: bool) -> None:
        in_flight: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

        def receive() -> None:
            with contextlib.suppress(OSError):
                while data := source.recv(1 << 20):
                    with self.counting:
                        self.sent += len(data) * outward
                    in_flight.put((time.monotonic() + self.delay, data))
            in_flight.put((time.monotonic() + self.delay, b""))

        in_background(receive)
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                due, data = in_flight.get()
                time.sleep(max(0, due - time.monotonic()))
                self.up.wait()
                if not data:
                    break
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.up.set()
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()
