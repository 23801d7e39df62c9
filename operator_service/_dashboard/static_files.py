"""Scripts and styles, from the installed packages."""

import gzip
import hashlib
from functools import cache
from importlib.resources import files

from fastapi import Request, Response

from kernelvar._report import shared_files
from operator_service._dashboard.rendering import page_router
from operator_service._errors import NotFoundError

router = page_router()

_FILES = shared_files() | {file.name: file for file in (files(__package__) / "static").iterdir()}
_MEDIA_TYPES = {"js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}


@cache
def _packed(name: str) -> tuple[bytes, str]:
    content = _FILES[name].read_bytes()
    return gzip.compress(content, 5), f'W/"{hashlib.sha256(content).hexdigest()[:20]}"'


@router.get("/dashboard/static/{name}")
def static_file(request: Request, name: str) -> Response:
    if name not in _FILES:
        raise NotFoundError(f"there is no file {name!r}")
    packed, etag = _packed(name)
    headers = {"ETag": etag, "Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
    media_type = _MEDIA_TYPES.get(name.rpartition(".")[2])
    if request.headers.get("If-None-Match") == etag:
        return Response(status_code=304, headers=headers)
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        return Response(packed, 200, headers | {"Content-Encoding": "gzip"}, media_type)
    return Response(gzip.decompress(packed), 200, headers, media_type)
