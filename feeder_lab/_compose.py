"""The compose file for a feeder: operator, lab, and one container for each agent."""

from collections.abc import Mapping, Sequence
from typing import Any

import yaml

from feeder_lab._lab import CLOCK_PORT, FIRST_MODBUS_PORT
from feeder_lab._provision import feeder_id, plain_names
from feeder_lab._services import lab_agent_settings
from kernelvar._backtest import GroundTruth

Service = dict[str, Any]

# The Dockerfile creates each of these folders, so that a new volume belongs to the image's user.
_DATA = "/data"
_ADMIN = "/secrets/admin"
_DATABASE = "/secrets/database"
_TOKENS = "/secrets/agents"
_TOKEN = "/secrets/agent"

_CLOCK = f"lab:{CLOCK_PORT}"
_OPERATOR_URL = "http://operator:8000"
_DATABASE_SETTINGS = {
    "KERNELVAR_DATABASE_URL": f"${{OPERATOR_DATABASE_URL:-sqlite:///{_DATA}/kernelvar.db}}",
    "PGPASSFILE": f"{_DATABASE}/pgpass",
    "KERNELVAR_CLOCK": _CLOCK,
}
# Docker's client puts a company's proxy into every container, under both spellings.
_NO_PROXY = dict.fromkeys(("NO_PROXY", "no_proxy"), "operator,lab,postgres,localhost,127.0.0.1")
_GRACE = "30s"  # the operator takes at most 20 s to end
_HEADER = """\
# Written by `kernelvar-lab compose`.
#
#   docker compose up
#
# On PostgreSQL, with three workers:
#
#   OPERATOR_DATABASE_URL=postgresql://kernelvar@postgres/kernelvar \\
#       docker compose --profile postgres up --scale worker=3

"""


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        short = all(isinstance(item, str) for item in data) and len(str(data)) < 80
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=short)


_Dumper.add_representer(list, _Dumper.represent_list)


def compose_file(
    ground_truth: GroundTruth,
    project: str,
    context: str,
    lab_arguments: Sequence[str],
    inputs: Mapping[str, str],
) -> str:
    """`context` is the folder of the Dockerfile. `inputs` maps the lab's paths to the host's."""
    feeder = ground_truth.file
    folders = plain_names(feeder.agents)
    ports = {site.id: FIRST_MODBUS_PORT + column for column, site in enumerate(feeder.sites)}
    services = {
        "secrets": _secrets(context),
        "lab": _lab(context, folders, lab_arguments, inputs),
        "operator": _operator(context),
        "postgres": _postgres(),
        "worker": _worker(context),
    }
    for site, folder in folders.items():
        services[f"agent-{folder}"] = _agent(context, ground_truth, site, folder, ports[site])
    mounts = [mount for service in services.values() for mount in service["volumes"]]
    volumes: Service = {mount.partition(":")[0]: {} for mount in mounts if isinstance(mount, str)}
    networks: Service = {"default": {}, "store": {}}
    document = {"name": project, "services": services, "volumes": volumes, "networks": networks}
    return _HEADER + yaml.dump(document, Dumper=_Dumper, sort_keys=False, width=200)


def _literal(text: object) -> str:
    """Compose would read a dollar sign as the start of a variable."""
    return str(text).replace("$", "$$")


def _service(context: str, target: str, command: Sequence[str], **rest: Any) -> Service:
    return {
        "build": {"context": _literal(context), "target": target},
        "command": list(command),
        "init": True,
        "read_only": True,
        "tmpfs": ["/tmp"],
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
        "restart": "unless-stopped",
        "stop_grace_period": _GRACE,
        **rest,
        "environment": rest.get("environment", {}) | _NO_PROXY,
    }


def _health(*command: str, interval_s: int = 10) -> Service:
    return {
        "test": ["CMD", *command],
        "interval": f"{interval_s}s",
        "timeout": "20s",
        "start_period": "300s",
    }


def _after(**conditions: str) -> Service:
    return {name: {"condition": f"service_{state}"} for name, state in conditions.items()}


def _secrets(context: str) -> Service:
    return _service(
        context,
        "lab",
        ["kernelvar-lab", "secrets", _ADMIN, _DATABASE],
        restart="no",
        network_mode="none",
        volumes=[f"admin-secret:{_ADMIN}", f"database-secret:{_DATABASE}"],
    )


def _lab(
    context: str, folders: Mapping[str, str], arguments: Sequence[str], inputs: Mapping[str, str]
) -> Service:
    probe = f"import socket; socket.create_connection(('127.0.0.1', {FIRST_MODBUS_PORT}), 5)"
    service = _service(
        context,
        "lab",
        ["kernelvar-lab", "serve", *map(_literal, arguments)],
        environment={
            "KERNELVAR_OPERATOR_URL": _OPERATOR_URL,
            "KERNELVAR_TOKEN_FILE": f"{_ADMIN}/token",
            "KERNELVAR_LAB_SET_UP": _TOKENS,
            "KERNELVAR_LAB_DASHBOARD_URL": "http://127.0.0.1:${OPERATOR_PORT:-8000}",
            "KERNELVAR_LAB_HOST": "0.0.0.0",
            "KERNELVAR_LAB_PORT": str(FIRST_MODBUS_PORT),
            "KERNELVAR_LAB_CLOCK_PORT": str(CLOCK_PORT),
            "KERNELVAR_LAB_SPEED": "${LAB_SPEED:-120}",
            "KERNELVAR_LAB_WATCH_SPEED": "${LAB_WATCH_SPEED:-30}",
            "KERNELVAR_LAB_MINUTES": "${LAB_MINUTES:-120}",
            "KERNELVAR_LAB_BOOKMARK": f"{_DATA}/bookmark.json",
        },
        volumes=[
            f"lab-data:{_DATA}",
            f"admin-secret:{_ADMIN}:ro",
            *(f"token-{folder}:{_TOKENS}/{folder}" for folder in folders.values()),
            *(
                {"type": "bind", "source": _literal(source), "target": _literal(target)}
                | {"read_only": True}
                for target, source in inputs.items()
            ),
        ],
        depends_on=_after(secrets="completed_successfully"),
        healthcheck=_health("python3", "-c", probe, interval_s=5),
    )
    service["build"]["args"] = {"AGENTS": " ".join(folders.values())}
    return service


def _operator(context: str) -> Service:
    probe = (
        "import urllib.request as r; "
        "r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/readyz', timeout=10)"
    )
    return _service(
        context,
        "operator",
        ["kernelvar-operator", "serve"],
        environment={
            "KERNELVAR_HOST": "0.0.0.0",
            "KERNELVAR_PORT": "8000",
            "KERNELVAR_DESIGN_WORKERS": "${OPERATOR_DESIGN_WORKERS:-1}",
            "KERNELVAR_ADMIN_TOKEN_FILE": f"{_ADMIN}/token",
            **_DATABASE_SETTINGS,
        },
        ports=["127.0.0.1:${OPERATOR_PORT:-8000}:8000"],
        networks=["default", "store"],
        volumes=[
            f"operator-data:{_DATA}",
            f"admin-secret:{_ADMIN}:ro",
            f"database-secret:{_DATABASE}:ro",
        ],
        # The lab serves the clock before it is healthy, which takes a running operator.
        depends_on=_after(secrets="completed_successfully", lab="started"),
        healthcheck=_health("python3", "-c", probe),
    )


def _postgres() -> Service:
    return {
        "profiles": ["postgres"],
        "image": "postgres:16-bookworm",
        "user": "postgres",
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
        "restart": "unless-stopped",
        "stop_grace_period": _GRACE,
        "environment": {
            "POSTGRES_USER": "kernelvar",
            "POSTGRES_DB": "kernelvar",
            "POSTGRES_PASSWORD_FILE": f"{_DATABASE}/password",
        },
        "networks": ["store"],
        "volumes": ["postgres-data:/var/lib/postgresql/data", f"database-secret:{_DATABASE}:ro"],
        "depends_on": _after(secrets="completed_successfully"),
        "healthcheck": _health("pg_isready", "-h", "127.0.0.1", "-U", "kernelvar", interval_s=5),
    }


def _worker(context: str) -> Service:
    worker = _service(
        context,
        "operator",
        ["kernelvar-operator", "worker"],
        environment=_DATABASE_SETTINGS,
        networks=["default", "store"],
        volumes=[f"database-secret:{_DATABASE}:ro"],
        depends_on=_after(postgres="healthy", operator="healthy"),
        healthcheck=_health("kernelvar-operator", "migrate", "--check", interval_s=60),
    )
    return {"profiles": ["postgres"], **worker}


def _agent(context: str, ground_truth: GroundTruth, site: str, folder: str, port: int) -> Service:
    settings = {
        "operator_url": _OPERATOR_URL,
        "feeder": feeder_id(ground_truth.file.name),
        "site": site,
        "token_file": f"{_TOKEN}/token",
        "device": f"lab:{port}",
        **lab_agent_settings(ground_truth.conditions),
        "clock": _CLOCK,
        "cache_file": f"{_DATA}/rule.json",
    }
    return _service(
        context,
        "agent",
        ["kernelvar-agent", "run"],
        environment={
            f"KERNELVAR_{key.upper()}": _literal(value) for key, value in settings.items()
        },
        volumes=[f"rule-{folder}:{_DATA}", f"token-{folder}:{_TOKEN}:ro"],
        depends_on=_after(lab="healthy"),
        healthcheck=_health("kernelvar-agent", "health", interval_s=30),
    )
