"""Runs a compose file's own commands, environment and health checks as local processes.

Each service gets a loopback address for its host name and a folder for its file system, in which
volumes are links. Nothing else in the file is changed.
"""

import os
import re
import shutil
import signal
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import yaml

from tests.feeder_lab.support import Background, wait_for
from tests.operator_service.processes import environment as plain_environment
from tests.programs import POSTGRES_USER, postgres_programs


class LocalCompose(ExitStack):
    def __init__(self, file, folder, profile=None, **variables):
        super().__init__()
        text = re.sub(
            r"\$\$|\$\{(\w+):-([^}]*)\}",
            lambda match: variables.get(match[1], match[2] or "$"),
            file.read_text(),
        )
        services = yaml.safe_load(text)["services"]
        self.services = {
            n: s for n, s in services.items() if profile in s.get("profiles", [profile])
        }
        network = f"127.{1 + os.getpid() // 256 % 250}.{os.getpid() % 256}"
        self.hosts = {name: f"{network}.{n}" for n, name in enumerate(self.services, start=1)}
        self.running = {}
        self._file, self._folder = file, folder

    def up(self, **scale):
        """Start services in the order that `depends_on` asks for, and wait for their health."""
        waiting = dict(self.services)

        def start_what_can():
            for name, service in list(waiting.items()):
                needs = service.get("depends_on", {}).items()
                if all(self._is(other, need["condition"]) for other, need in needs):
                    self._mount(name)
                    self.running[name] = [self.start(name) for _ in range(scale.get(name, 1))]
                    del waiting[name]
            return not waiting

        wait_for(start_what_can, 240, pause_s=0.5)
        for name in self.services:
            if "healthcheck" in self.services[name]:
                wait_for(lambda name=name: self._is(name, "service_healthy"), pause_s=0.5)

    def start(self, name):
        root, environment = self._folder / name, self._environment(name)
        log = f"log-{len(list(root.glob('*.out')))}"
        if name == "postgres":
            server = Background(root, log, *self._postgres(environment))
            self.callback(server.stop, signal.SIGINT)  # SIGTERM would wait for its clients
            return server
        command = [self._local(name, word) for word in self.services[name]["command"]]
        return self.enter_context(Background(root, log, *command, **environment))

    def volume(self, name):
        return self._folder / "volumes" / name

    def _is(self, name, condition):
        if name not in self.running:
            return False
        first = self.running[name][0]
        assert first.process.poll() in (None, 0), first.output()
        if condition == "service_healthy":
            command = [self._local(name, w) for w in self.services[name]["healthcheck"]["test"][1:]]
            environment = plain_environment() | self._environment(name)
            return subprocess.run(command, env=environment, capture_output=True).returncode == 0
        return condition == "service_started" or first.process.poll() == 0

    def _mount(self, name):
        (self._folder / name / "tmp").mkdir(parents=True)
        for mount in self.services[name]["volumes"]:
            if isinstance(mount, str):
                volume, target = mount.split(":")[:2]
                source = self.volume(volume)
                source.mkdir(parents=True, exist_ok=True)
            else:
                source, target = self._file.parent / mount["source"], mount["target"]
            link = self._folder / name / target.lstrip("/")
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(source)

    def _environment(self, name):
        given = self.services[name].get("environment", {})
        environment = {key: self._local(name, str(value)) for key, value in given.items()}
        if name == "postgres":
            environment["PATH"] = f"{postgres_programs()}{os.pathsep}{os.environ['PATH']}"
        return environment | {"TMPDIR": str(self._folder / name / "tmp")}

    def _local(self, name, text):
        text = re.sub(r"\b(0\.0\.0\.0|127\.0\.0\.1)\b", self.hosts[name], text)
        text = re.sub(
            r"(^|//|@)(lab|operator|postgres)(?=[:/])", lambda m: m[1] + self.hosts[m[2]], text
        )
        return re.sub(r"/(data|secrets|input)/", rf"{self._folder / name}/\1/", text)

    def _postgres(self, variables):
        """Make a database as the official image does from these variables. Returns its command."""
        folder = Path(tempfile.mkdtemp())
        self.callback(shutil.rmtree, folder)
        password = shutil.copy(variables["POSTGRES_PASSWORD_FILE"], folder)
        programs, as_user = postgres_programs(), []
        if POSTGRES_USER:
            shutil.chown(folder, POSTGRES_USER)
            as_user = ["setpriv", f"--reuid={POSTGRES_USER}", "--regid=65534", "--clear-groups"]
        data = ["-D", folder / "data"]
        owner = ["-U", variables["POSTGRES_USER"], "--pwfile", password, "-A", "scram-sha-256"]
        plain = ["--no-sync", "--no-locale", "--encoding=UTF8"]
        subprocess.run([*as_user, programs / "initdb", *data, *owner, *plain], check=True)
        subprocess.run(
            [*as_user, programs / "postgres", "--single", *data, "postgres"],
            input=f"CREATE DATABASE {variables['POSTGRES_DB']}\n".encode(),
            check=True,
        )
        with (folder / "data" / "pg_hba.conf").open("a") as rules:
            rules.write("host all all 127.0.0.0/8 scram-sha-256\n")
        return [*as_user, programs / "postgres", *data, "-h", self.hosts["postgres"], "-k", folder]
