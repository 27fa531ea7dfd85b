"""The bench page, as one file that holds all that it needs, and the runtime that goes into it.

A browser lets a page that was opened from disk read no other file. So the page carries its scripts
and graphs inside it, and needs neither a server nor a network.
"""

import base64
import gzip
import hashlib
import importlib.resources
import io
import json
import os
import shutil
import subprocess
import tarfile
import tempfile
from collections.abc import Mapping
from pathlib import Path

from jidad.errors import JidadError

PACKAGE = "onnxruntime-web@1.31.1"
_SHA512 = "5GeH+bWQ+HxM10z7erGlsWqryrwMbSvm/1tkIsKTT48g0fI19VXVVC435t4t7VsPdSQeS7NmuZPXrQ73k82URw=="
_RUNTIME = ("ort.wasm.bundle.min.mjs", "ort-wasm-simd-threaded.wasm")
MODULES = {"jidad/policy": "jidad_policy.js"} | {
    f"jidad/{name}": f"{name}.js"
    for name in ("cells", "logbook", "plot", "rows", "shelf", "table", "view")
}
_PATIENCE = 600  # seconds, for npm


def template(name: str) -> bytes:
    return (importlib.resources.files("jidad.export") / "templates" / name).read_bytes()


def runtime_files(source: str | os.PathLike[str]) -> dict[str, bytes]:
    """The two files of onnxruntime-web, from "npm" or from the path of its package."""
    if source == "npm":
        content = _fetch()
    elif (path := Path(source).expanduser()).is_file():
        content = path.read_bytes()
    else:
        raise JidadError(
            f"The runtime must be 'npm', or the file that `npm pack {PACKAGE}` makes; {path} is "
            "not a file."
        )
    if _base64(hashlib.sha512(content).digest()) != _SHA512:
        raise JidadError(
            f"What came from {source} is not {PACKAGE}: its SHA-512 differs. Get that version "
            f"with `npm pack {PACKAGE}`, and give the file that it makes."
        )
    with tarfile.open(fileobj=io.BytesIO(content)) as archive:
        members = {name: archive.extractfile(f"package/dist/{name}") for name in _RUNTIME}
        return {name: member.read() for name, member in members.items() if member}


def page(files: Mapping[str, bytes]) -> bytes:
    """`index.html`, with these files inside it. No text of the user's is ever markup."""
    modules = {name: _address(template(file)) for name, file in MODULES.items()}
    imports = json.dumps({"imports": modules})
    packed = {name: _base64(gzip.compress(data, 6, mtime=0)) for name, data in files.items()}
    parts = {
        "IMPORTS_HASH": _base64(hashlib.sha256(imports.encode()).digest()),
        '<script type="importmap">{}': f'<script type="importmap">{imports}',
        '"bench.css"': f'"data:text/css;base64,{_base64(template("bench.css"))}"',
        '"bench.js"': f'"{_address(template("bench.js"))}"',
        'id="files">{}': f'id="files">{json.dumps(packed)}',
    }
    text = template("index.html").decode()
    for place, part in parts.items():
        text = text.replace(place, part, 1)
    return text.encode()


def _fetch() -> bytes:
    """npm knows the user's registry, proxy and cache. `pack` runs none of the package's code."""
    remedy = f"Or run `npm pack {PACKAGE}` on another computer, and give that file as the runtime."
    if (npm := shutil.which("npm")) is None:
        raise JidadError(f"Fetching {PACKAGE} needs npm, so install Node.js. {remedy}")
    with tempfile.TemporaryDirectory() as folder:
        command = [npm, "pack", PACKAGE, "--prefer-offline", "--ignore-scripts", "--loglevel=error"]
        try:
            subprocess.run(command, cwd=folder, capture_output=True, check=True, timeout=_PATIENCE)
        except subprocess.SubprocessError as error:
            said = (getattr(error, "stderr", None) or b"no answer").decode(errors="replace")
            cause = said.strip().partition("\n")[0]
            raise JidadError(
                f"npm could not fetch {PACKAGE} ({cause}). Check the network. {remedy}"
            ) from error
        return next(Path(folder).glob("*.tgz")).read_bytes()


def _address(script: bytes) -> str:
    return f"data:text/javascript;base64,{_base64(script)}"


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
