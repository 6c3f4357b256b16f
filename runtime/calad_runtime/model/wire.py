"""Protobuf's wire format. Walking it here spares a device the packages for ONNX and Sparkplug."""

from __future__ import annotations

from collections.abc import Iterator


def wire_fields(message: memoryview) -> Iterator[tuple[int, int | bytes | memoryview]]:
    """Each field's number and value: a varint, the bytes of a fixed size, or a view of the rest."""
    place = 0
    while place < len(message):
        tag, place = _varint(message, place)
        if tag & 7 == 0:
            value, place = _varint(message, place)
            yield tag >> 3, value
        elif tag & 7 == 2:
            size, place = _varint(message, place)
            yield tag >> 3, message[place : place + size]
            place += size
        else:
            size = {1: 8, 5: 4}[tag & 7]
            yield tag >> 3, bytes(message[place : place + size])
            place += size


def _varint(message: memoryview, place: int) -> tuple[int, int]:
    value = 0
    for count in range(10):
        value |= (message[place + count] & 0x7F) << 7 * count
        if message[place + count] < 0x80:
            return value, place + count + 1
    raise ValueError("a number has no end")


def as_varint(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + as_varint(value >> 7)
