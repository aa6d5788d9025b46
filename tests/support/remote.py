"""Remote folders for tests: fsspec's memory file system, and on loopback a mock of S3 and a site.

Import the fixtures `s3_server`, `s3` and `memory`. Each of the last two gives an empty folder.
"""

import json
import os
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import streamsketch as ss
from streamsketch.io import remote

KEY, SECRET = "dummy-key-1d4f", "dummy-secret-9c2e"


class Server:
    """Counts the bytes of objects that it sends, and refuses the requests that ``fails`` picks."""

    def __init__(self, app):
        self.app, self.sent, self.requests, self.fails = app, 0, 0, None

    def __call__(self, request, start_response):
        self.requests += 1
        if status := self.fails and self.fails(request):
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            start_response(status, [("Content-Length", "0")])
            return []
        body = b"".join(self.app(request, start_response))
        if request["REQUEST_METHOD"] == "GET" and "list-type" not in request["QUERY_STRING"]:
            self.sent += len(body)
        return [body]


@pytest.fixture(scope="module")
def s3_server():
    """Every client, also in a child process, is told of this endpoint and can reach no other."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in {
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "eu-west-1",
            "no_proxy": "127.0.0.1",
            "NO_PROXY": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        from moto.server import create_backend_app
        from werkzeug.serving import WSGIRequestHandler, make_server

        class Quiet(WSGIRequestHandler):
            def log(self, *message):
                pass

        server = Server(create_backend_app("s3"))
        listener = make_server("127.0.0.1", 0, server, threaded=True, request_handler=Quiet)
        thread = threading.Thread(target=listener.serve_forever, args=[0.05], daemon=True)
        thread.start()
        server.endpoint = f"http://127.0.0.1:{listener.port}"
        server.options = {
            "endpoint_url": server.endpoint,
            "key": KEY,
            "secret": SECRET,
            "client_kwargs": {"region_name": "eu-west-1"},
            "config_kwargs": {"retries": {"total_max_attempts": 1}},
        }
        patch.setenv("AWS_ENDPOINT_URL", server.endpoint)
        patch.setenv("FSSPEC_S3", json.dumps(server.options))
        patch.setitem(fsspec.config.conf, "s3", server.options)
        yield server
        listener.shutdown()
        thread.join()


@pytest.fixture
def s3(s3_server):
    url = f"s3://b{uuid.uuid4().hex}"
    fsspec.filesystem("s3").mkdir(url)
    yield url
    s3_server.fails = None


@pytest.fixture
def memory():
    url, fs = f"memory://b{uuid.uuid4().hex}", fsspec.filesystem("memory")
    yield url
    if fs.exists(url):
        fs.rm(url, recursive=True)


def upload(path, folder):
    """Copy a file or a folder into a remote folder, and return its URL there."""
    path = Path(path)
    for file in [path] if path.is_file() else filter(Path.is_file, path.rglob("*")):
        fs, key = fsspec.core.url_to_fs(f"{folder}/{file.relative_to(path.parent).as_posix()}")
        fs.pipe_file(key, file.read_bytes())
    return f"{folder}/{path.name}"


class Web(BaseHTTPRequestHandler):
    """Serves ``files`` by the exact text of their addresses, and answers others with ``absent``."""

    def do_HEAD(self):
        site = self.server
        site.asked.append(self.path)
        body = site.files.get(self.path.partition("?")[0] if site.ignores_query else self.path)
        status = site.absent if body is None else 200
        if status == 200 and (wanted := self.headers["Range"]):
            first, last = map(int, wanted.removeprefix("bytes=").split("-"))
            status, body = 206 if first < len(body) else 416, body[first : last + 1]
        self.send_response(status)
        for name, value in {"Content-Length": len(body or b""), **site.headers()}.items():
            if value is not None:
                self.send_header(name, str(value))
        self.end_headers()
        return body or b""

    def do_GET(self):
        self.wfile.write(self.do_HEAD())

    def do_POST(self):
        while self.rfile.readline() != b"0\r\n":  # the last chunk
            pass
        self.send_response(200)
        self.end_headers()

    def log_message(self, *message):
        pass


@pytest.fixture
def web():
    with ThreadingHTTPServer(("127.0.0.1", 0), Web) as site:
        site.url, site.files, site.asked = f"http://127.0.0.1:{site.server_port}", {}, []
        site.absent, site.ignores_query, site.headers = 404, False, dict
        thread = threading.Thread(target=site.serve_forever, args=[0.01], daemon=True)
        thread.start()
        yield site
        site.shutdown()
        thread.join()


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr(remote, "PAUSES", (0, 0, 0))


def fail(monkeypatch, method, error_for):
    """Make a method of the memory file system raise whatever ``error_for(key)`` gives, if any."""
    original = getattr(MemoryFileSystem, method)

    def failing(fs, key=None, *more, **options):
        if key and (error := error_for(key)):
            raise error
        return original(fs, key, *more, **options)

    monkeypatch.setattr(MemoryFileSystem, method, failing)


def put(folder, files):
    """Write each as a table of one column, which holds the given number. Local or remote."""
    fs, key = fsspec.core.url_to_fs(str(folder))
    for name, number in files.items():
        if "file" in fs.protocol:
            Path(key, name).parent.mkdir(parents=True, exist_ok=True)
        fs.pipe_file(f"{key}/{name}", f"a\n{number}\n".encode())


def squares(source, **options):
    """The sum of the squares of all the values in a source."""
    (sketch := ss.ExactProduct(**options)).consume(source)
    return round(sketch.finalize().to_array().trace(), 6)
