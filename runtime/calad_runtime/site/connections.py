"""Opens a machine's source by its address. Machines on one broker share the connection."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from calad_runtime.errors import InputError
from calad_runtime.site.outbox import Outbox
from calad_runtime.site.publishing import Publishing
from calad_runtime.site.settings import Machine, Settings
from calad_runtime.sources.broker import Broker
from calad_runtime.sources.files import GrowingFile
from calad_runtime.sources.interface import Access, Source
from calad_runtime.sources.lines import StandardInput
from calad_runtime.sources.modbus import Modbus
from calad_runtime.sources.mqtt import Mqtt, topic_of
from calad_runtime.sources.opcua import OpcUa
from calad_runtime.sources.payloads import Payloads
from calad_runtime.sources.sparkplug import Sparkplug
from calad_runtime.sources.yamcs import Yamcs

ON_BROKERS = {"mqtt": Mqtt, "mqtts": Mqtt, "sparkplug": Sparkplug, "sparkplugs": Sparkplug}
OUT = ", out"
ON_YAMCS = ("yamcs", "yamcss")


class Sources:
    def __init__(self, settings: Settings, outbox: Outbox | None = None) -> None:
        self._settings, self.publishing = settings, Publishing(outbox or Outbox())
        self.brokers: dict[str, Broker] = {}
        self.sessions: dict[str, dict[str, Any]] = {}  # what each broker's needs to be stored
        self._by_access: dict[tuple[object, ...], Broker] = {}

    def prepare(self, machine: Machine) -> None:
        """Makes the outlet that it publishes through. A mistake shows when it is opened."""
        scheme = machine.source.partition("://")[0]
        if machine.publish and scheme in ON_YAMCS:
            self.publishing.add_yamcs(machine.name)
        elif machine.publish and scheme in ON_BROKERS:
            with suppress(InputError, OSError):
                broker = self._broker(machine, _access(machine), publishes=True)
                name = next(name for name, own in self.brokers.items() if own is broker)
                self.publishing.add_topic(machine, broker, name.removesuffix(OUT))

    def open(self, machine: Machine, payloads: Payloads, period_s: float | None) -> Source:
        source: Any = self._open(machine, payloads, period_s)
        self.prepare(machine)
        self.publishing.use(machine.name, source)
        if machine.values != "auto":
            source.repeats_values = machine.values == "changes"
        return source  # type: ignore[no-any-return]

    def _open(self, machine: Machine, payloads: Payloads, period_s: float | None) -> Source:
        url = machine.source
        scheme, is_url, _ = url.partition("://")
        if machine.publish and scheme not in (*ON_BROKERS, *ON_YAMCS):
            raise InputError("--publish needs an mqtt://, sparkplug:// or yamcs:// source.")
        if not is_url:
            return StandardInput(payloads) if url == "-" else GrowingFile(Path(url), payloads)
        access = _access(machine)
        if scheme in ON_BROKERS:
            return ON_BROKERS[scheme](
                url, payloads, access, machine.publish, self._broker(machine, access)
            )
        if scheme in ON_YAMCS:
            return Yamcs(url, payloads, access, machine.publish)
        if scheme == "opc.tcp":
            return OpcUa(url, payloads, access, ())
        if scheme == "modbus":
            return Modbus(url, payloads, period_s)
        raise InputError(
            f"There is no link for {scheme}://. Use -, a file, mqtt://, sparkplug://, opc.tcp://, "
            "modbus:// or yamcs://."
        )

    def _broker(self, machine: Machine, access: Access, *, publishes: bool = False) -> Broker:
        """Publishing has its own connection, since some brokers hang up on a denied message."""
        topic_of(machine.source)
        address = urlsplit(machine.source.partition("#")[0])
        key = address.scheme.endswith("s"), address.netloc, access, publishes
        if key not in self._by_access:
            name = f"{address.netloc} {access.username or ''}".strip()
            name += f" {len(self.brokers)}" * (name + OUT * publishes in self.brokers)
            will = self._settings.will if machine.name else f"{machine.publish}/state"
            self._by_access[key] = self.brokers[name + OUT * publishes] = Broker(
                machine.source,
                access,
                will_topic=will if publishes and not set(will) & set("#+") else None,
                session=None if publishes else self._session(name),
                holds_back=True,
                kept=None if publishes else self.sessions.setdefault(name, {}),
            )
        return self._by_access[key]

    def _session(self, broker: str) -> str | None:
        """A site's is named after its file, so that no machine that comes or goes changes it."""
        settings = self._settings
        kept = next(
            filter(None, [*(own.state for own in settings.machines), settings.record]), None
        )
        if kept and settings.path:
            return f"{Path(settings.path).resolve()} {broker}"
        return kept and str(Path(kept).resolve())


def _access(machine: Machine) -> Access:
    if "@" in machine.source.partition("://")[2].partition("/")[0]:
        raise InputError(
            "Credentials in an address show in process lists and logs. Set CALAD_USERNAME and "
            "CALAD_PASSWORD."
        )
    try:
        _ = urlsplit(machine.source).port
    except ValueError:
        raise InputError(
            "The source's host or port cannot be read. Write it as mqtt://broker:1883/topic."
        ) from None
    file = machine.password_file
    password = Path(file).read_text().rstrip("\r\n") if file else os.environ.get("CALAD_PASSWORD")
    username = machine.username or os.environ.get("CALAD_USERNAME")
    if password and not username:
        raise InputError("There is a password but no user. Set CALAD_USERNAME.")
    return Access(
        username=username,
        password=password,
        ca_file=machine.ca_file,
        cert_file=machine.cert_file,
        key_file=machine.key_file,
    )
