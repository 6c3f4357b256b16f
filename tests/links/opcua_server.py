"""A real OPC UA server that writes each row that it reads from standard input.

Usage: opcua_server.py PORT [CERTIFICATE KEY PASSWORD]. A row is JSON: [time, {name: value}].
A new name makes a node. A row without values drops all subscriptions, and tells no client.
"""

import asyncio
import json
import sys
from datetime import UTC, datetime

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole


class OnePassword:
    def get_user(self, server, username=None, password=None, certificate=None):
        return User(role=UserRole.User) if password == sys.argv[4] else None


async def read_row():
    line = await asyncio.to_thread(sys.stdin.readline)
    time_s, values = json.loads(line)
    time = datetime.fromtimestamp(time_s, UTC)
    bad = ua.StatusCode(ua.StatusCodes.BadSensorFailure)
    return {
        name: ua.DataValue(
            ua.Variant(value or 0.0),
            bad if value is None else ua.StatusCode(),
            SourceTimestamp=time,
        )
        for name, value in values.items()
    }


async def main(port, certificate=None, key=None, password=None):
    server = Server(user_manager=OnePassword() if password else None)
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    policies = ua.SecurityPolicyType
    server.set_security_policy(
        [policies.Basic256Sha256_SignAndEncrypt if key else policies.NoSecurity]
    )
    if key:
        await server.load_certificate(certificate)
        await server.load_private_key(key)
    pump, nodes = await server.nodes.objects.add_object(2, "Pump"), {}

    async def take_row():
        for name, sample in (row := await read_row()).items():
            if name not in nodes:
                nodes[name] = await pump.add_variable(
                    ua.NodeId(name, 2), ua.QualifiedName(name, 2), 0.0
                )
            await nodes[name].write_value(sample)
        if not row:
            service = server.iserver.subscription_service
            await service.delete_subscriptions(list(service.subscriptions))

    await take_row()
    async with server:
        while True:
            await take_row()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
