"""A Modbus device on loopback. Usage: modbus_server.py PORT ROWS.npy [EXCEPTION...]

Each read of its holding registers brings the next row; the last one stays. The first reads are
answered with the exceptions.
"""

import struct
import sys

import numpy as np
from pymodbus.constants import ExcCodes
from pymodbus.server import StartTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

READ_HOLDING = 3
rows, exceptions = np.load(sys.argv[2]).tolist(), list(map(int, sys.argv[3:]))


def words(layout, value):
    data = struct.pack(f">{layout}", value)
    return list(struct.unpack(f">{len(data) // 2}H", data))


async def advance(function, first, address, count, registers, written):
    assert function == READ_HOLDING
    if exceptions:
        return ExcCodes(exceptions.pop(0))
    time_s, flow, pressure, counter, mode = rows.pop(0) if len(rows) > 1 else rows[0]
    registers[:12] = [
        *words("I", int(time_s)),
        *words("f", flow)[::-1],
        *words("i", round((pressure - 10) * 1e6)),
        *words("d", counter),
        int(mode),
        0,
    ]
    return None


device = SimDevice(7, SimData(0, 12, datatype=DataType.REGISTERS), action=advance)
StartTcpServer(device, address=("127.0.0.1", int(sys.argv[1])))
