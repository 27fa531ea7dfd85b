"""Serves this folder to this computer alone: python serve.py [PORT].

On Windows, `python -m http.server` takes the types of files from the registry. That may call a
script plain text, which a browser will not run as a module.
"""

import functools
import http.server
import sys
from pathlib import Path


class Handler(http.server.SimpleHTTPRequestHandler):
    extensions_map = {  # noqa: RUF012
        ".css": "text/css",
        ".html": "text/html",
        ".js": "text/javascript",
        ".mjs": "text/javascript",
        ".wasm": "application/wasm",
    }


if __name__ == "__main__":
    address = "127.0.0.1", int(sys.argv[1]) if sys.argv[1:] else 8000
    handler = functools.partial(Handler, directory=str(Path(__file__).parent))
    with http.server.ThreadingHTTPServer(address, handler) as server:
        print(f"Open http://127.0.0.1:{server.server_port}/?participant=p01", flush=True)
        server.serve_forever()
