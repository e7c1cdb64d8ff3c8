"""Servers with certificates of several kinds. Where psql connects, so does shapql."""

import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from conftest import BINARY

pytestmark = pytest.mark.skipif(
    "SHAPQL_POSTGRES" not in os.environ, reason="run under tests/with-postgres"
)
# The server refuses to run as root.
OWNER = "postgres" if os.geteuid() == 0 else None
CERTIFICATES = r"""
set -f
key="openssl req -newkey rsa:2048 -nodes"
$key -x509 -subj /CN=authority -keyout ca.key -out ca.crt
$key -subj /CN=localhost -keyout server.key -out request
sign="openssl x509 -req -in request -CA ca.crt -CAkey ca.key"
echo subjectAltName=DNS:localhost > here; echo subjectAltName=DNS:elsewhere.example > elsewhere
echo keyUsage=digitalSignature,keyEncipherment > unnamed
for kind in here elsewhere unnamed; do $sign -extfile $kind -out $kind.crt; done
$sign -out plain.crt
printf '%s\n' [ca] default_ca=a [a] database=issued default_md=sha256 default_crl_days=2 > ca.cnf
touch issued
openssl ca -config ca.cnf -cert ca.crt -keyfile ca.key -revoke here.crt
openssl ca -config ca.cnf -cert ca.crt -keyfile ca.key -gencrl -out revoked.crl
initdb -D data --no-sync -U tester
"""


@pytest.fixture(scope="module")
def home():
    with tempfile.TemporaryDirectory() as path:
        if OWNER:
            shutil.chown(path, OWNER)
        as_owner(path, CERTIFICATES)
        yield Path(path)


def as_owner(folder, script):
    subprocess.run(["bash", "-ec", script], cwd=folder, user=OWNER, check=True, capture_output=True)


@pytest.mark.parametrize(
    ("certificate", "rule", "mode", "revoked", "connects"),
    [
        ("here", "hostssl", "verify-full", "", True),
        ("here", "hostssl", "verify-full", "revoked.crl", False),
        ("elsewhere", "hostssl", "verify-full", "", False),
        ("elsewhere", "hostssl", "verify-ca", "", True),
        ("unnamed", "hostssl", "verify-full", "", True),
        ("plain", "hostssl", "require", "", True),
        ("here", "hostnossl", "prefer", "", True),
        ("here", "hostssl", "allow", "", True),
        ("here", "hostnossl", "require", "", False),
    ],
)
def test_trust_is_as_for_psql(home, certificate, rule, mode, revoked, connects):
    theirs, ours = both(home, certificate, rule, mode, revoked)
    assert [theirs.returncode == 0, ours.returncode == 0] == [connects] * 2, ours.stderr


def test_a_certificate_of_version_1_is_verified_or_named(home):
    _, ours = both(home, "plain", "hostssl", "verify-ca", "")
    assert ours.returncode == 0 or "version 1" in ours.stderr


def both(home, certificate, rule, mode, revoked):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    tls = f"-c ssl=on -c ssl_cert_file=../{certificate}.crt -c ssl_key_file=../server.key"
    as_owner(home, f"echo {rule} all all 127.0.0.1/32 trust > data/pg_hba.conf")
    as_owner(home, f"pg_ctl start -D data -l log -o '-p {port} -h 127.0.0.1 -k {home} {tls}'")
    address = f"postgresql://tester@localhost:{port}/postgres?hostaddr=127.0.0.1&sslmode={mode}"
    address += "&sslrootcert=ca.crt" * mode.startswith("verify")
    env = {"PATH": os.environ["PATH"], "HOME": str(home)} | (
        {"PGSSLCRL": revoked} if revoked else {}
    )
    commands = [
        ["psql", address, "-Xc", "SELECT 1"],
        [BINARY, "-t", f"t={address}#pg_am", "-c", "SELECT amname FROM t"],
    ]
    try:
        return [
            subprocess.run(command, cwd=home, env=env, capture_output=True, text=True)
            for command in commands
        ]
    finally:
        as_owner(home, "pg_ctl stop -D data -m immediate")
