"""Unreliable web servers on loopback.

Each has a process of its own: rasterio makes some requests while it holds the GIL, so a server in
a thread would never answer them.
"""

import base64
import contextlib
import http.client
import itertools
import re
import socket
import subprocess
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

PASSWORD = "hunter2"
NEVER = 10**9  # For `failing_every`.


def website(request, folder):
    """Ask for a password or a signature, honour ranges, and list no folder."""
    login = "Basic " + base64.b64encode(f"me:{PASSWORD}".encode()).decode()
    name, _, query = request.path[1:].partition("?")
    if request.headers["Authorization"] != login and query != f"signature={PASSWORD}":
        return 403, {}, b""
    if not Path(folder, name).is_file():
        return 404, {}, b""
    if Path(folder, "silent").exists():
        time.sleep(3600)
    if not (span := request.headers["Range"]):
        return 200, {}, Path(folder, name).read_bytes()
    size, (first, last) = Path(folder, name).stat().st_size, span.removeprefix("bytes=").split("-")
    start, stop = (int(first), int(last or size) + 1) if first else (max(size - int(last), 0), size)
    with Path(folder, name).open("rb") as file:
        file.seek(start)
        part = file.read(stop - start)
    return 206, {"Content-Range": f"bytes {start}-{start + len(part) - 1}/{size}"}, part


def bucket_website(request, folder):
    """Answer 403 for an absent file, as S3 does, and send the whole of a Zarr store's files."""
    if ".zarr/" in request.path:
        del request.headers["Range"]
    request.path += f"?signature={PASSWORD}"
    status, headers, content = website(request, folder)
    return 403 if status == 404 else status, headers, content


def denying_proxy(request, argument):
    """Answer with a status to each request whose method and path match a pattern."""
    port, status, pattern = argument.split(" ", 2)
    is_denied = re.search(pattern, f"{request.command} {request.path}")
    return (int(status), {}, b"") if is_denied else proxy(request, port)


def paying_proxy(request, port):
    pays = "x-amz-request-payer" in request.headers
    return proxy(request, port) if pays else (403, {}, b"")


def watched(request, argument):
    """Log each request, and delay it by the seconds in a file. Serve a folder, or a port."""
    control, _, served = argument.partition(" ")
    with Path(control, "requests").open("a") as log:
        print(request.command, request.path, request.headers.get("Range", ""), file=log)
    with contextlib.suppress(FileNotFoundError):
        time.sleep(float(Path(control, "delay").read_text()))
    if served.isdecimal():
        return proxy(request, served)
    request.path = f"{request.path.partition('?')[0]}?signature={PASSWORD}"
    return website(request, served)


def requests_logged(control):
    """Return the requests that `watched` has had since this was last called."""
    lines = log.read_text().splitlines() if (log := Path(control, "requests")).exists() else []
    log.write_text("")
    return lines


def limited_s3(request, argument):
    """An S3 store without ranges from the end, and with its own way to answer a condition."""
    port, conditions = argument.split()
    if request.headers.get("Range", "").startswith("bytes=-"):
        return 501, {}, b"<Error><Code>NotImplemented</Code></Error>"
    if request.command == "PUT" and "If-None-Match" in request.headers and conditions == "refuses":
        return 501, {}, b"<Error><Code>NotImplemented</Code></Error>"
    if conditions == "is-terse":
        status, headers, content = proxy(request, port)
        terse = b"<Error><Code>PreconditionFailed</Code></Error>"
        return (412, {}, terse) if status == 412 else (status, headers, content)
    del request.headers["If-None-Match"]
    return proxy(request, port)


def expiring_proxy(request, argument):
    """Refuse the keys that a file lists."""
    port, file = argument.split(" ", 1)
    key = re.search(r"Credential=([^/]*)", request.headers["Authorization"])[1]
    if key in Path(file).read_text().split():
        return 400, {}, b"<Error><Code>ExpiredToken</Code><Message>Expired</Message></Error>"
    return proxy(request, port)


def proxy(request, port):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", int(port))) as connection:
        headers = {name: value for name, value in request.headers.items() if name != "Expect"}
        connection.request(request.command, request.path, request.body, headers)
        response = connection.getresponse()
        return response.status, dict(response.getheaders()), response.read()


@contextlib.contextmanager
def serve(answer, argument, failing_every):
    """Serve `answer(request, argument)`, but fail some requests; yield the host and port."""
    command = [sys.executable, __file__, answer.__name__, str(argument), str(failing_every)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            yield f"127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


@contextlib.contextmanager
def listening(command, port, **settings):
    """Run a server until the context ends, which begins once the server's port is open."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(list(map(str, command)), **quiet, **settings) as server:
        try:
            for _ in range(600):
                assert server.poll() is None, f"{command[0]} ended"
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.1)
            yield server
        finally:
            server.kill()


@contextlib.contextmanager
def moto():
    """Yield the port of an S3 server."""
    port = free_port()
    with listening([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port], port):
        yield port


def main(name, argument, failing_every):
    answer, count = globals()[name], itertools.count(1)

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"  # S3 clients wait for "100 Continue".
        disable_nagle_algorithm = True

        def respond(self):
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            fails = next(count) % int(failing_every) == 0
            status, headers, body = (503, {}, b"") if fails else answer(self, argument)
            self.send_response(status)
            for header, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(header, value)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else body)

    for method in ("GET", "HEAD", "PUT", "POST", "DELETE"):
        setattr(Handler, f"do_{method}", Handler.respond)
    ThreadingHTTPServer.request_queue_size = 128
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()


if __name__ == "__main__":
    main(*sys.argv[1:])
