import datetime
import ipaddress
import subprocess

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from servers import Mosquitto, Watching
from support import as_csv, clock_s, faulty_pump, outline


@pytest.fixture
def replay(detector):
    """Rows with two faults, their times, and the events that `score` finds in them."""
    values = faulty_pump(420)
    values[100:120, 0] += 40
    events = outline(detector.score(values, clock_s(420)).events)
    assert len(events) == 2
    return values, clock_s(420), events


@pytest.fixture
def watch(tmp_path):
    started = []

    def start(source, *options, **more):
        started.append(Watching(tmp_path, source, *options, **more))
        return started[-1]

    yield start
    for watching in started:
        watching.process.kill()
        watching.process.wait()


@pytest.fixture
def log(replay, tmp_path):
    """A file, and a call that writes it up to a row."""
    lines, file = as_csv(*replay[:2]).splitlines(keepends=True), tmp_path / "log.csv"

    def write(first, end):
        with file.open("a") as growing:
            growing.write("".join(lines[first + bool(first) : end + 1]))

    return file, write


@pytest.fixture
def broker(tmp_path):
    started = []
    yield lambda *settings: started.append(Mosquitto(tmp_path, *settings)) or started[-1]
    for server in started:
        server.kill()


@pytest.fixture
def spawn():
    """Starts a process, and kills it at the end."""
    started = []
    yield (
        lambda *command, **more: (
            started.append(subprocess.Popen(list(map(str, command)), text=True, **more))
            or started[-1]
        )
    )
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def certificate(tmp_path):
    """Makes a self-signed certificate for loopback, and returns its file and its key's."""

    def make(name):
        key, now = rsa.generate_private_key(65537, 2048), datetime.datetime.now(datetime.UTC)
        subject = x509.Name.from_rfc4514_string(f"CN={name}")
        names = [
            x509.IPAddress(ipaddress.ip_address("127.0.0.1")),
            x509.UniformResourceIdentifier(f"urn:{name}"),
        ]
        day = datetime.timedelta(days=1)
        builder = x509.CertificateBuilder(
            subject, subject, key.public_key(), 1, now - day, now + day
        )
        signed = builder.add_extension(x509.SubjectAlternativeName(names), critical=False).sign(
            key, hashes.SHA256()
        )
        pem = serialization.Encoding.PEM
        files = (tmp_path / f"{name}.pem", tmp_path / f"{name}-key.pem")
        files[0].write_bytes(signed.public_bytes(pem))
        files[1].write_bytes(
            key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
        return files

    return make
