"""Bodies and their limits. Routes read one only once the caller is let in."""

import asyncio
import gzip
import io
import json
import re
import zlib
from typing import Any, TypeVar

import numpy as np
from fastapi import HTTPException, Request, Response
from pydantic import BaseModel, ValidationError
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect

from operator_service._api import limits
from operator_service._api.problems import describe_faults
from shared._errors import InputError

Model = TypeVar("Model", bound=BaseModel)

_UNPACKED_IN_PLACE_BYTES = 2048  # as an agent's batch is: a thread would cost more
_WORTH_PACKING_BYTES = 256
_TAKES_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))", re.IGNORECASE)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_DEPTH_CHANGE = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)


def too_large(limit: int, what: str = "the body") -> HTTPException:
    size = f"{limit >> 20} MiB" if limit >= 2**20 else f"{limit >> 10} KiB"
    return HTTPException(413, f"{what} is larger than the limit of {size}")


async def read_body(request: Request, limit: int) -> bytes:
    """The body, unpacked if its Content-Encoding is gzip. `limit` holds before and after."""
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > limit:
        raise too_large(limit)
    encoding = request.headers.get("content-encoding", "identity").strip().lower()
    if encoding not in ("identity", "gzip", "x-gzip"):
        raise HTTPException(415, "the only Content-Encoding that is read is gzip")
    chunks, size = [], 0
    try:
        async with asyncio.timeout(limits.BODY_SILENCE_S) as silence:
            async for chunk in request.stream():
                if (size := size + len(chunk)) > limit:
                    raise too_large(limit)
                chunks.append(chunk)
                if str(size) != declared:  # more is to come
                    silence.reschedule(asyncio.get_running_loop().time() + limits.BODY_SILENCE_S)
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, "the body stopped arriving") from None
    data = b"".join(chunks)
    if encoding == "identity":
        return data
    is_small = size <= _UNPACKED_IN_PLACE_BYTES
    return gunzip(data, limit) if is_small else await run_in_threadpool(gunzip, data, limit)


def gunzip(data: bytes, limit: int) -> bytes:
    file, unpacked = gzip.GzipFile(fileobj=io.BytesIO(data)), io.BytesIO()
    try:
        # In steps, since one read would first allocate all of the limit.
        while unpacked.tell() <= limit and (chunk := file.read(2**16)):
            unpacked.write(chunk)
    except (OSError, EOFError, zlib.error):
        raise InputError("the body is not whole gzip data") from None
    if unpacked.tell() > limit:
        raise too_large(limit, "the decompressed body")
    return unpacked.getvalue()


def packed_json(
    request: Request, message: BaseModel, headers: dict[str, str] | None = None
) -> Response:
    """An answer in gzip, if the caller takes that and gains by it."""
    body, accepted = message.model_dump_json().encode(), request.headers.get("accept-encoding", "")
    if len(body) >= _WORTH_PACKING_BYTES and _TAKES_GZIP.search(accepted):
        body, headers = (
            gzip.compress(body, 6, mtime=0),
            {**(headers or {}), "Content-Encoding": "gzip"},
        )
    return Response(body, headers=headers, media_type="application/json")


def check_depth(data: bytes) -> None:
    """Refuse deep JSON without parsing it."""
    if data.count(b"[") + data.count(b"{") <= limits.JSON_DEPTH:
        return
    unescaped = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    outside_text = ~np.logical_xor.accumulate(marks == ord('"'))
    # Depth moves by one, so it passes the limit before eight bits can overflow.
    if _DEPTH_CHANGE[marks[outside_text]].cumsum(dtype=np.int8).max(initial=0) > limits.JSON_DEPTH:
        raise InputError(f"the JSON is nested deeper than the limit of {limits.JSON_DEPTH} levels")


def as_utf8(data: bytes) -> bytes:
    """JSON without a byte-order mark, and no longer in the UTF-16 that PowerShell writes."""
    encoding = json.detect_encoding(data)
    return data if encoding == "utf-8" else data.decode(encoding, errors="replace").encode()


def parse_model(data: bytes, model: type[Model]) -> Model:
    """An empty body stands for `{}`."""
    data = as_utf8(data)
    check_depth(data)
    try:
        return model.model_validate_json(data.strip() or b"{}")
    except ValidationError as error:
        faults = error.errors(include_url=False, include_input=False, include_context=False)
        raise InputError("the body is not valid", describe_faults(faults)) from None


async def read_model(request: Request, model: type[Model]) -> Model:
    return parse_model(await read_body(request, limits.SMALL_BYTES), model)


def documented(model: type[BaseModel], *also: str, required: bool = True) -> dict[str, Any]:
    """The OpenAPI entry of a body that the route reads itself; `also` are types of files."""
    content = {"application/json": {"schema": {"$ref": f"#/components/schemas/{model.__name__}"}}}
    files = {media_type: {"schema": {"type": "string"}} for media_type in also}
    return {"requestBody": {"required": required, "content": content | files}}
