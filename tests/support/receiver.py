"""A loopback HTTP server whose answers a test decides."""

import json
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple


class Request(NamedTuple):
    method: str
    path: str
    headers: dict
    body: bytes

    def json(self):
        return json.loads(self.body)


class Server:
    """`answer(request)` returns a status, or (status, headers, body). A body may be an iterator of chunks."""

    def __init__(self, answer):
        self.answer = answer
        self.requests = []
        server = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True
            wbufsize = -1

            def respond(self):
                length = int(self.headers.get("content-length", 0))
                headers = {name.lower(): value for name, value in self.headers.items()}
                request = Request(self.command, self.path, headers, self.rfile.read(length))
                if len(request.body) < length:  # The client was killed.
                    self.close_connection = True
                    return
                server.note(request)
                reply = server.answer(request)
                status, headers, body = (reply, {}, b"") if isinstance(reply, int) else reply
                self.send_response(status)
                is_whole = isinstance(body, bytes)
                framing = {"content-length": len(body)} if is_whole else {"transfer-encoding": "chunked"}
                for name, value in (headers | framing).items():
                    self.send_header(name, str(value))
                self.end_headers()
                if is_whole:
                    self.wfile.write(body)
                    return
                for chunk in body:
                    self.wfile.write(b"%x\r\n%b\r\n" % (len(chunk), chunk))
                    self.wfile.flush()
                self.wfile.write(b"0\r\n\r\n")

            do_GET = do_POST = do_DELETE = respond

            def handle(self):
                with suppress(OSError):
                    super().handle()

            def finish(self):
                with suppress(OSError):
                    super().finish()

            def log_message(self, *_):
                pass

        self._http = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._http.socket.listen(256)
        self.url = f"http://127.0.0.1:{self._http.server_port}"
        threading.Thread(target=self._http.serve_forever, args=[0.01], daemon=True).start()

    def note(self, request):
        self.requests.append(request)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._http.shutdown()
        self._http.server_close()


class Receiver(Server):
    """Stores the events of each batch that `verdict(events)` answers with a 2xx."""

    def __init__(self, verdict=lambda events: 202):
        super().__init__(self._receive)
        self.verdict = verdict
        self.events = []
        self.endpoint = f"{self.url}/v1/events/batch"

    def _receive(self, request):
        events = request.json()["events"]
        reply = self.verdict(events)
        if (reply if isinstance(reply, int) else reply[0]) < 300:
            self.events.extend(events)
        return reply

    @property
    def models(self):
        return [event["model"] for event in self.events]
