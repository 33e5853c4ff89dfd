"""A stand-in for the Tuist server."""
import http.server
import json
import threading
from collections import namedtuple

from . import free_ports

Call = namedtuple("Call", "method path headers body")


class TuistServer(http.server.ThreadingHTTPServer):
    """
    Lists for each token in `projects` its projects, and takes any webhook. `answer(call)`, if set,
    comes first, and may return (status, JSON or bytes).
    """
    daemon_threads = True
    request_queue_size = 512

    def __init__(self):
        super().__init__(("127.0.0.1", free_ports()), Handler)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.projects, self.calls, self.answer = {}, [], None
        self.released = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def hold(self, call=None):
        self.released.wait(120)

    def usual_answer(self, call):
        names = self.projects.get(call.headers.get("Authorization", "").removeprefix("Bearer "))
        if call.path.startswith("/webhooks/"):
            return 202, {}
        if names is None:
            return 401, {"message": "Unauthorized"}
        if call.path == "/api/cache/access":
            return 200, {"accounts": [], "projects": names, "payment_required": []}
        return 200, {"projects": [{"id": id, "full_name": name} for id, name in enumerate(names)]}

    def handle_error(self, request, address):
        """Larder hangs up on a call that is held for too long."""

    def stop(self):
        self.released.set()
        self.shutdown()
        self.server_close()


class Handler(http.server.BaseHTTPRequestHandler):
    def handle_any(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        call = Call(self.command, self.path, self.headers, body)
        self.server.calls.append(call)
        answer = self.server.answer
        status, reply = answer and answer(call) or self.server.usual_answer(call)
        reply = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
        self.send_response(status)
        if status // 100 == 3:
            self.send_header("Location", f"{self.server.url}/elsewhere")
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", len(reply))
        self.end_headers()
        self.wfile.write(reply)

    do_GET = do_POST = handle_any

    def log_message(self, *args):
        pass
