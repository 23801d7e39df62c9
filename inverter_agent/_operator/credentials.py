"""The agent's token, and the certificates that it trusts."""

import base64
import json
import re
import ssl
from urllib.parse import urlsplit

from inverter_agent._settings import AgentSettings
from shared._errors import InputError


def read_token(settings: AgentSettings) -> str:
    if settings.token_file is None:
        origin, text = (
            "KERNELVAR_TOKEN",
            settings.token.get_secret_value() if settings.token else "",
        )
    else:
        origin = f"The token file {settings.token_file}"
        try:
            data = settings.token_file.read_bytes()
        except OSError as error:
            raise InputError(f"{origin} cannot be read: {error.strerror}") from None
        text = data.decode(json.detect_encoding(data), errors="replace")
    if not re.fullmatch(r"[!-~]+", token := text.strip()):
        raise InputError(f"{origin} must hold one token and nothing else")
    return token


def trusted_context(settings: AgentSettings) -> ssl.SSLContext:
    if settings.ca_file is not None:
        try:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.load_verify_locations(cadata=_certificates(settings.ca_file.read_bytes()))
            return context
        except (ssl.SSLError, ValueError):
            raise InputError(f"The CA file {settings.ca_file} holds no certificate") from None
        except OSError as error:
            message = f"The CA file {settings.ca_file} cannot be read: {error.strerror}"
            raise InputError(message) from None
    if urlsplit(settings.operator_url).scheme == "https":
        return ssl.create_default_context()
    return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # unused, so spare loading the system's roots


def _certificates(data: bytes) -> bytes:
    """DER, from PEM text in any Unicode encoding or from DER itself."""
    text = data.decode(json.detect_encoding(data), errors="replace")
    blocks = re.findall(r"-----BEGIN CERTIFICATE-----(.*?)-----END", text, re.DOTALL)
    return b"".join(map(base64.b64decode, blocks)) or data
