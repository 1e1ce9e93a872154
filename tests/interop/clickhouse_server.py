"""ClickHouse's real engine, from chdb, behind as much of its HTTP interface as the driver uses.

No registry has a current ClickHouse server, and chdb listens on no port.
"""

import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from chdb.state import sqlitelike

from tests.support.servers import HOST, free_port

_CONFIG = """<clickhouse>
  <send_crash_reports><enabled>false</enabled></send_crash_reports>
</clickhouse>"""
_SETTINGS = (
    *("date_time_input_format", "wait_for_async_insert", "distributed_foreground_insert"),
    *("input_format_skip_unknown_fields", "max_partitions_per_insert_block"),
)


class ClickHouse:
    """`stop()` then `start()` keeps the port and the data. `lose_answers` counts inserts that are
    carried out and then reported as failed, as when a connection breaks."""

    def __init__(self, folder):
        (config := folder / "config.xml").write_text(_CONFIG)
        self._engine = sqlitelike.connect(f"{folder / 'data'}?config-file={config}")
        self._lock = threading.Lock()
        self.may_only_insert = False
        self.port, self.lose_answers, self.credentials = free_port(), 0, set()

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.stop()
        self._engine.close()

    def url(self, database, user=""):
        return f"clickhouse://{user}{HOST}:{self.port}/{database}"

    def rows(self, database, sql, **parameters):
        settings = {f"param_{name}": value for name, value in parameters.items()}
        settings |= {"date_time_output_format": "iso", "output_format_json_quote_64bit_integers": 0}
        text = self.run(database, sql, "JSONEachRow", settings).decode()
        return [json.loads(line) for line in text.split("\n") if line]

    def run(self, database, sql, form="TabSeparated", settings=None):
        settings = settings or {}
        parameters = {k[6:]: settings.pop(k) for k in list(settings) if k.startswith("param_")}
        with self._lock:
            self._engine.query(f"USE `{database}`")
            for name, value in settings.items():
                self._engine.query(f"SET {name} = '{value}'")
            return self._engine.query(sql, form, params=parameters or None).bytes()

    def start(self):
        server = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                options = dict(parse_qsl(urlsplit(self.path).query))
                body = self.rfile.read(int(self.headers["content-length"] or 0)).decode()
                server.credentials.add(self.headers["authorization"])
                status, code, reply = server._answer(options, f"{options.get('query', '')}\n{body}")
                self.send_response(status)
                if code:
                    self.send_header("X-ClickHouse-Exception-Code", code)
                self.send_header("Content-Length", str(len(reply)))
                self.end_headers()
                self.wfile.write(reply)

            def log_message(self, *words):
                pass

        self._server = ThreadingHTTPServer((HOST, self.port), Handler)
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def stop(self):
        self._server.shutdown()
        self._server.server_close()

    def _answer(self, options, sql):
        is_insert = sql.lstrip().startswith("INSERT")
        form = "Native" if not is_insert and "FORMAT Native" in sql else "TabSeparated"
        settings = {name: options[name] for name in _SETTINGS if name in options}
        if self.may_only_insert and sql.lstrip().startswith(("CREATE", "ALTER")):
            return 403, "497", b"Code: 497. DB::Exception: Not enough privileges. (ACCESS_DENIED)"
        try:
            reply = self.run(options.get("database", "default"), sql, form, settings)
        except RuntimeError as error:
            return 500, re.search(r"Code: (\d+)", str(error))[1], str(error).encode()
        if is_insert and self.lose_answers:
            self.lose_answers -= 1
            return 500, None, b"the answer was lost"
        return 200, None, reply
