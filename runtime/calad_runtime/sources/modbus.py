"""Modbus TCP. It polls, and only ever reads."""

from __future__ import annotations

import logging
import math
import re
import struct
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import parse_qs, urlsplit

from calad_runtime.errors import InputError
from calad_runtime.sources.interface import Inbox, Message, import_extra, keep_connected
from calad_runtime.sources.payloads import Payloads

READERS = {
    "holding": "read_holding_registers",
    "input": "read_input_registers",
    "coil": "read_coils",
    "discrete": "read_discrete_inputs",
}
TYPES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f", "float64": "d"}
NUMBER = r"-?[\d.]+(?:e-?\d+)?"
FORM = re.compile(
    rf"({'|'.join(READERS)}):(\d+)(?::({'|'.join(TYPES)}))?(:swap)?(?:\*({NUMBER}))?(?:\+({NUMBER}))?"
)
MOST_PER_REQUEST = 120
MISTAKES = (1, 2, 3)  # an illegal function, address or value. The other exceptions may pass.


class Register(NamedTuple):
    table: str
    address: int
    layout: str
    is_swapped: bool  # the low word comes first
    scale: float
    offset: float

    @property
    def end(self) -> int:
        return self.address + struct.calcsize(self.layout) // 2

    def value(self, words: list[int]) -> float:
        packed = struct.pack(f">{len(words)}H", *(words[::-1] if self.is_swapped else words))
        return float(struct.unpack(f">{self.layout}", packed)[0] * self.scale + self.offset)


def _register(channel: str, text: str | None) -> Register:
    if not (found := FORM.fullmatch(text or "")) or int(found[2]) > 65535:
        raise InputError(
            f"Modbus needs a register for {channel!r}, as in --map '{channel}=holding:0:float32' "
            "or input:7:int16*0.1"
        )
    table, address, kind, swap, scale, offset = found.groups()
    layout = TYPES[kind or "uint16"] if table in ("holding", "input") else "H"
    return Register(table, int(address), layout, bool(swap), float(scale or 1), float(offset or 0))


class Modbus:
    repeats_values = False
    is_network = True

    def __init__(self, url: str, payloads: Payloads, period_s: float | None) -> None:
        self._client_type = import_extra("pymodbus.client", "pymodbus").ModbusTcpClient
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        self._address, self._payloads = urlsplit(url), payloads
        try:
            self._unit = int(self._address.path.strip("/") or 1)
            self._every_s = float(parse_qs(self._address.query).get("every", [period_s or 1])[0])
            if not (self._address.hostname and 0 < self._every_s < math.inf):
                raise ValueError
        except ValueError:
            raise InputError(
                "Write a Modbus source as modbus://HOST:502/UNIT, perhaps with ?every=SECONDS."
            ) from None
        self._registers()

    def run(self, inbox: Inbox, bookmark: Any) -> None:
        keep_connected(inbox, partial(self._session, inbox))

    def _registers(self) -> dict[str, Register]:
        clock = {"time": self._payloads.mapping["time"]} if "time" in self._payloads.mapping else {}
        return {
            name: _register(name, text) for name, text in (self._payloads.sought | clock).items()
        }

    def _session(self, inbox: Inbox, on_connected: Callable[[], None]) -> None:
        with self._client_type(
            self._address.hostname, port=self._address.port or 502, retries=1
        ) as client:
            before_s: float | None = None
            while not inbox.stop.is_set():
                values = dict(self._poll(client))
                if before_s is None:
                    on_connected()
                # With a clock in the device, a row is new when that has moved.
                time_s = values.pop("time") if "time" in self._payloads.mapping else time.time()
                if time_s != before_s:
                    inbox.offer(Message(values, before_s := time_s))
                inbox.stop.wait(self._every_s - time.time() % self._every_s)

    def _poll(self, client: Any) -> Iterator[tuple[str, float]]:
        """Neighbouring registers are read together, so that they belong to one moment."""
        waiting = sorted(self._registers().items(), key=lambda pair: pair[1])
        while waiting:
            run = [waiting.pop(0)]
            first, end = run[0][1], run[0][1].end
            while (
                waiting
                and waiting[0][1].table == first.table
                and waiting[0][1].address <= end
                and waiting[0][1].end - first.address <= MOST_PER_REQUEST
            ):
                run.append(waiting.pop(0))
                end = max(end, run[-1][1].end)
            answer = getattr(client, READERS[first.table])(
                first.address, count=end - first.address, device_id=self._unit
            )
            if answer.isError() and answer.exception_code not in MISTAKES:
                raise ConnectionError(f"the device answers with exception {answer.exception_code}")
            if answer.isError():
                raise InputError(
                    f"The device refuses {first.table} {first.address} to {end - 1}. Check --map, "
                    "and the unit."
                )
            words = answer.registers or list(map(int, answer.bits))
            for name, own in run:
                yield name, own.value(words[own.address - first.address : own.end - first.address])
