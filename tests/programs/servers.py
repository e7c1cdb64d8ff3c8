"""A scheduler, executors and an S3 server, as processes on loopback."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from conftest import BINARY


class Server:
    def __init__(self, command, ready):
        self.folder = tempfile.TemporaryDirectory()
        self.log = Path(self.folder.name) / "log"
        with self.log.open("w") as log:
            env = os.environ | {"TMPDIR": self.folder.name}
            self.process = subprocess.Popen(command, stdout=log, stderr=log, cwd="/", env=env)
        self.found = self.wait_for(ready)

    def wait_for(self, pattern):
        deadline = time.monotonic() + 120
        while not (found := re.search(pattern, self.log.read_text())):
            assert self.process.poll() is None and time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.005)
        return found[0]

    def files_of_stage(self, stage):
        return len(list(Path(self.folder.name).glob(f"*/*/{stage}/*/*.arrow")))

    def is_busy(self):
        def ticks():
            return sum(map(int, Path(f"/proc/{self.process.pid}/stat").read_text().split()[13:15]))

        before = ticks()
        time.sleep(1)
        return ticks() - before > 5

    def stop(self):
        self.process.kill()
        self.process.wait()
        self.folder.cleanup()


class Cluster:
    def __init__(self, executors):
        self.scheduler = Server([BINARY, "scheduler", "--port", "0"], r"df://\S+\n")
        self.address = self.scheduler.found.strip()
        command = [BINARY, "executor", "--scheduler", self.address, "--threads", "2"]
        self.executors = [Server(command, "joining") for _ in range(executors)]

    def solved(self):
        """The number of answers that each executor has begun."""
        logs = [executor.log.read_text() for executor in self.executors]
        return [sum(map(int, re.findall(r"solving (\d+)", log))) for log in logs]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for server in [*self.executors, self.scheduler]:
            server.stop()


def start_s3():
    """A server, and the only AWS settings that tests then use."""
    command = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", "0"]
    server = Server(command, r"http://127\.0\.0\.1:\d+(?=\s)")
    return server, {
        "AWS_ENDPOINT_URL": server.found,
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
    }
