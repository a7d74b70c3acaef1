"""A TCP proxy that can lose a script's reply."""

import itertools
import socket
import threading
from contextlib import suppress


class LossyProxy:
    """Passes every `nth` script call on, and cuts the connection when its reply comes back."""

    def __init__(self, port, nth):
        self.lost = 0
        self._port, self._nth, self._calls = port, nth, itertools.count(1)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"redis://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                server, doomed = socket.create_connection(("127.0.0.1", self._port)), threading.Event()
                for copy in (self._requests, self._replies):
                    threading.Thread(target=copy, args=(client, server, doomed), daemon=True).start()

    def _requests(self, client, server, doomed):
        with suppress(OSError), client:
            while data := client.recv(65536):
                if b"EVALSHA" in data and next(self._calls) % self._nth == 0:
                    doomed.set()
                server.sendall(data)
            server.shutdown(socket.SHUT_RDWR)

    def _replies(self, client, server, doomed):
        with suppress(OSError), server:
            while (data := server.recv(65536)) and not doomed.is_set():
                client.sendall(data)
            self.lost += doomed.is_set()
            client.shutdown(socket.SHUT_RDWR)
