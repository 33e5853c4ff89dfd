"""A web server that assets are downloaded from."""
import http.server
import threading

from . import free_ports


class Origin(http.server.ThreadingHTTPServer):
    """`pages` has for each path its bytes, a URL to redirect to, or a function of the handler."""
    daemon_threads = True
    request_queue_size = 64

    def __init__(self):
        super().__init__(("127.0.0.1", free_ports()), Handler)
        self.host = f"127.0.0.1:{self.server_address[1]}"
        self.pages, self.seen = {}, []
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def add(self, page):
        path = f"/{len(self.pages)}"
        self.pages[path] = page
        return f"http://{self.host}{path}"

    def handle_error(self, request, address):
        """Larder hangs up on a download that is too large or too slow."""

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.seen.append(self.headers)
        page = self.server.pages.get(self.path)
        if callable(page):
            page(self)
        elif isinstance(page, str):
            self.answer(302, b"moved", Location=page)
        else:
            self.answer(404 if page is None else 200, page or b"")

    def answer(self, status, body, length=None, **headers):
        self.send_response(status)
        for name, value in {"Content-Length": length or len(body), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass
