"""What may stand between an agent and its operator."""

import socket
import subprocess
from contextlib import suppress

import trustme

from tests.feeder_lab.relay import Relay
from tests.feeder_lab.support import wait_for
from tests.programs import nginx_program

# But for its files, only what the manual gives. Timeouts and buffering are nginx's own.
NGINX = """
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    access_log access.log;
    client_body_temp_path temp; proxy_temp_path temp;
    fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
    server {
        listen 127.0.0.1:%d ssl;
        ssl_certificate key.pem;
        ssl_certificate_key key.pem;
        location / { proxy_pass %s; %s }
    }
}
"""


class Nginx:
    def __init__(self, folder, operator_url, directives=""):
        authority, self.ca_file, self._log = trustme.CA(), folder / "ca.pem", folder / "access.log"
        authority.cert_pem.write_to_path(self.ca_file)
        certificate = authority.issue_cert("127.0.0.1")
        certificate.private_key_and_cert_chain_pem.write_to_path(folder / "key.pem")
        with socket.create_server(("127.0.0.1", 0)) as free:
            self._port = free.getsockname()[1]
        self.url = f"https://127.0.0.1:{self._port}"
        (folder / "nginx.conf").write_text(NGINX % (self._port, operator_url, directives))
        command = [nginx_program(), "-e", "stderr", "-p", folder, "-c", folder / "nginx.conf"]
        self._process = subprocess.Popen(command)
        wait_for((folder / "nginx.pid").exists)

    def finished(self):
        """The route of each request that has ended."""
        targets = (line.split()[6] for line in self._log.read_text().splitlines())
        return [target.partition("?")[0].rpartition("/")[2] for target in targets]

    def close(self):
        self._process.terminate()
        self._process.wait()


class Nat(Relay):
    """It can forget its connections without a word to either end."""

    def __init__(self, target_port):
        self._forgotten, self.requests = set(), []
        super().__init__(target_port)

    @property
    def connections(self):
        return len(self._connections) // 2

    def forget(self):
        self._forgotten.update(self._connections)

    def _copy(self, source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if data.startswith((b"GET /", b"POST /")):
                    self.requests.append(data.split()[1].split(b"?")[0].split(b"/")[-1].decode())
                if source not in self._forgotten:
                    sink.sendall(data)
        with suppress(OSError):
            if source not in self._forgotten:
                sink.shutdown(socket.SHUT_RDWR)
