"""An edge node with one device, by pysparkplug. Usage: sparkplug_node.py PORT

It reads lines of [kind, time in ms, values], and prints the commands that it gets.
"""

import itertools
import json
import sys

import pysparkplug as sp

TYPES = {"mode": sp.DataType.INT16}
client, sequence, sent = sp.Client(), itertools.count(), {}
session = sp.Metric(0, "bdSeq", sp.DataType.INT64, value=3)


def message(kind, payload, device=None):
    topic = sp.Topic(
        message_type=sp.MessageType[kind], group_id="plant", edge_node_id="gate", device_id=device
    )
    return sp.Message(topic, payload, sp.QoS.AT_LEAST_ONCE, retain=False)


def metrics(values, time_ms, *, named):
    return tuple(
        sp.Metric(
            time_ms,
            f"Pump/{name}" if named else None,
            TYPES.get(name, sp.DataType.DOUBLE),
            value=int(value) if name in TYPES else value,
            alias=alias,
        )
        for alias, (name, value) in enumerate(values.items(), 1)
        if named or sent[name] != value
    )


client.set_will(message("NDEATH", sp.NDeath(None, session)))
client.subscribe(
    message("NCMD", None).topic,
    sp.QoS.AT_LEAST_ONCE,
    lambda _, got: print([(m.name, m.value) for m in got.payload.metrics], flush=True),
)
client.connect("127.0.0.1", port=int(sys.argv[1]), callback=lambda _: print("on", flush=True))
for kind, time_ms, values in map(json.loads, sys.stdin):
    if kind == "birth":
        sequence = itertools.count()
        client.publish(
            message("NBIRTH", sp.NBirth(time_ms, next(sequence), (session,))), include_dtypes=True
        )
    form, is_birth = (sp.DBirth, True) if kind == "birth" else (sp.DData, False)
    payload = form(time_ms, next(sequence) % 256, metrics(values, time_ms, named=is_birth))
    client.publish(
        message("DBIRTH" if is_birth else "DDATA", payload, "pump"), include_dtypes=is_birth
    )
    sent = values
