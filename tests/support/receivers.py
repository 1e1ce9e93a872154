"""An HTTP server on loopback that records what is posted to it."""

import gzip
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple

from tests.support.servers import HOST, free_port


class Posted(NamedTuple):
    path: str
    headers: Any
    body: bytes


class Receiver:
    """`answer(posted)` gives a status, a body and any headers. A restart keeps the port."""

    def __init__(self):
        self.port = free_port()
        self.url = f"http://{HOST}:{self.port}"
        self.seen, self.taken = [], []
        self.answer = lambda posted: (200, b"")

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.stop()

    def start(self):
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["content-length"]))
                body = gzip.decompress(body) if self.headers["content-encoding"] else body
                receiver.seen.append(posted := Posted(self.path, self.headers, body))
                status, reply, *more = receiver.answer(posted)
                if status < 300:
                    receiver.taken.append(posted)
                self.send_response(status)
                self.send_header("location", "/moved")
                for name, value in (more[0] if more else {}).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(reply)

            do_PUT = do_POST

            def log_message(self, *words):
                pass

        self._server = ThreadingHTTPServer((HOST, self.port), Handler)
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def stop(self):
        self._server.shutdown()
        self._server.server_close()
