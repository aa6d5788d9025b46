"""Remote folders for tests: fsspec's memory file system, and a mock of S3 on loopback.

Import the fixtures `s3_server`, `s3` and `memory`. Each of the last two gives an empty folder.
"""

import json
import os
import threading
import uuid
from pathlib import Path

import fsspec
import pytest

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
