"""OPC UA: subscribes to one node per channel. A bad status code is a missing value."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from calad_runtime.errors import InputError
from calad_runtime.model.spec import plain
from calad_runtime.sources.interface import (
    POLL_S,
    Access,
    Inbox,
    Message,
    import_extra,
    keep_connected,
)
from calad_runtime.sources.payloads import Payloads

ANSWER_WITHIN_S = 5
PUBLISH_MS = 100
NODE_QUEUE = 1000
MOST_BROWSED_NODES = 20_000
REFUSALS = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")


class OpcUa:
    repeats_values = True

    is_network = True

    def __init__(
        self, url: str, channels: Sequence[str] | Payloads, access: Access, nodes: Sequence[str]
    ) -> None:
        self._asyncua = import_extra("asyncua", "asyncua")
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # its faults come to us as errors
        self._payloads = channels if isinstance(channels, Payloads) else Payloads(channels)
        self._url, self._access = url, access
        self._channels = channels = list(self._payloads.sought)
        pairs = [*self._payloads.mapping.items(), *(given.partition("=")[::2] for given in nodes)]
        self._node_ids = {plain(name): node_id for name, node_id in pairs}
        if unknown := set(self._node_ids) - set(map(plain, channels)):
            raise InputError(
                f"--node names {min(unknown)!r}, which is no channel. "
                "Write --node 'flow=ns=2;s=FT101'."
            )
        files = access.cert_file, access.key_file, access.ca_file
        if any(files) and not all(file and Path(file).is_file() for file in files):
            raise InputError(
                "Encrypted OPC UA needs three files: "
                "--cert-file, --key-file, and the server's certificate as --ca-file."
            )

    def run(self, inbox: Inbox, bookmark: Any) -> None:
        def session(on_connected: Callable[[], None]) -> None:
            try:
                asyncio.run(self._session(inbox, on_connected))
            except asyncio.CancelledError:
                raise ConnectionError("the server has gone") from None
            except Exception as error:
                if type(error).__name__ in REFUSALS:
                    raise InputError(
                        "The server refuses us. Check CALAD_USERNAME and CALAD_PASSWORD."
                    ) from None
                raise

        keep_connected(inbox, session)

    async def _session(self, inbox: Inbox, on_connected: Callable[[], None]) -> None:
        # Its health probe gives up after the watchdog's interval, so that must allow a slow link.
        client = self._asyncua.Client(
            self._url, timeout=ANSWER_WITHIN_S, watchdog_intervall=ANSWER_WITHIN_S
        )
        access, ua, self._channels = self._access, self._asyncua.ua, list(self._payloads.sought)
        if access.username:
            client.set_user(access.username)
            client.set_password(access.password or "")
        if access.cert_file:
            policy = self._asyncua.crypto.security_policies.SecurityPolicyBasic256Sha256
            await client.set_security(
                policy, access.cert_file, access.key_file, server_certificate=access.ca_file
            )
            client.application_uri = (
                _application_uri(client.security_policy.host_certificate) or client.application_uri
            )
        async with client:
            nodes = await self._find_nodes(client)
            handler = _Handler(nodes, inbox)
            subscription = await client.create_subscription(PUBLISH_MS, handler)
            handles = await subscription.subscribe_data_change(
                list(nodes), queuesize=NODE_QUEUE, sampling_interval=0
            )
            for channel, handle in zip(nodes.values(), handles, strict=True):
                if isinstance(handle, ua.StatusCode):
                    raise LookupError(
                        f"The node of {channel!r} cannot be subscribed to ({handle.name}). "
                        "Check --node."
                    )
            on_connected()
            asked_s = time.monotonic()
            while not inbox.stop.is_set() and self._channels == list(self._payloads.sought):
                await asyncio.sleep(POLL_S)
                await client.check_connection()
                if time.monotonic() - asked_s > ANSWER_WITHIN_S:
                    asked_s = time.monotonic()
                    handler.deliver_snapshot()
                    # A server may drop a subscription without a word. This call changes nothing.
                    handler.is_dropped |= not all(
                        status.is_good() for status in await subscription.set_publishing_mode(True)
                    )
                if handler.is_dropped:
                    raise ConnectionError("the server has dropped the subscription")

    async def _find_nodes(self, client: Any) -> dict[Any, str]:
        """Those given by --node; the others by their browse name."""
        ua, found = self._asyncua.ua, {}
        for name, node_id in self._node_ids.items():
            try:
                found[name] = {ua.NodeId.from_string(node_id)}
            except ua.UaError:
                raise InputError(
                    f"{node_id!r} is no node id. Write --node 'flow=ns=2;s=FT101'."
                ) from None
        sought = set(map(plain, self._channels)) - set(found)
        folders = deque([client.nodes.objects] if sought else [])
        seen = {client.nodes.server.nodeid}
        while folders:
            if len(seen) > MOST_BROWSED_NODES:
                raise InputError(
                    "The server has too many nodes to search by name. "
                    "Give each channel with --node."
                )
            for child in await folders.popleft().get_children_descriptions():
                node = client.get_node(child.NodeId)
                if (
                    child.NodeClass == ua.NodeClass.Variable
                    and plain(child.BrowseName.Name) in sought
                ):
                    found.setdefault(plain(child.BrowseName.Name), set()).add(node.nodeid)
                elif child.NodeClass == ua.NodeClass.Object and node.nodeid not in seen:
                    folders.append(node)
                seen.add(node.nodeid)
        for channel in self._channels:
            if (count := len(found.get(plain(channel), ()))) != 1:
                raise (InputError if count else LookupError)(
                    f"The server has {count} variables named {channel!r}. Choose one: "
                    f"--node '{channel}=ns=2;s=...'"
                )
        return {client.get_node(*found[plain(channel)]): channel for channel in self._channels}


class _Handler:
    """Each node's first value has the time of its last change, so together they are one row."""

    def __init__(self, channels: dict[Any, str], inbox: Inbox) -> None:
        self._channels, self._inbox = channels, inbox
        self._first: dict[str, tuple[Any, Any]] | None = {}
        self._later: list[Message] = []
        self.is_dropped = False

    def datachange_notification(self, node: Any, value: Any, data: Any) -> None:
        sample, channel = data.monitored_item.Value, self._channels[node]
        value = value if sample.StatusCode is None or sample.StatusCode.is_good() else None
        stamp = sample.SourceTimestamp or sample.ServerTimestamp
        if self._first is None:
            self._inbox.offer(Message({channel: value}, stamp, single=True))
        elif channel in self._first:
            self._later.append(Message({channel: value}, stamp, single=True))
        else:
            self._first[channel] = value, stamp
            if len(self._first) == len(self._channels):
                self.deliver_snapshot()

    def deliver_snapshot(self) -> None:
        if first := self._first:
            values = {channel: value for channel, (value, _) in first.items()}
            stamp = max(filter(None, (stamp for _, stamp in first.values())), default=None)
            for message in (Message(values, stamp, single=True, age="snapshot"), *self._later):
                self._inbox.offer(message)
            self._first, self._later = None, []

    def status_change_notification(self, change: Any) -> None:
        self.is_dropped |= not change.Status.is_good()


def _application_uri(certificate: bytes) -> str | None:
    """Servers demand that a client goes by the name in its certificate."""
    from cryptography import x509

    for extension in x509.load_der_x509_certificate(certificate).extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            return next(
                iter(extension.value.get_values_for_type(x509.UniformResourceIdentifier)), None
            )
    return None
