"""The broker's configuration and access list, as text."""

from collections.abc import Iterator

from gridparley.provision.changes import WATCH_SUFFIX
from gridparley.provision.registry import BrokerEntry, NodeEntry, Registry
from protocol.topics import HOME_WRITES, Topics

NOTICE = "# Written by gridparley provision, which will write it again."
CONFIGURATION = """\
{notice}
# Put settings of your own in a file in conf.d.
{user}
listener {port} {listen}
cafile {folder}/ca.crt
certfile {folder}/broker.crt
keyfile {folder}/broker.key
crlfile {folder}/crl.pem

# A client is whoever its certificate names, and can displace no one else.
allow_anonymous false
require_certificate true
use_identity_as_username true
use_username_as_clientid true
acl_file {folder}/acl

# All replies of a round reach the leader at once. The default queue drops those past 1,000.
max_queued_messages 100000
max_queued_bytes 200000000
max_inflight_messages 1000
set_tcp_nodelay true
max_packet_size 2000000

persistence true
persistence_location {folder}/state/
persistent_client_expiration 14d

include_dir {folder}/conf.d
"""


def configuration(broker: BrokerEntry, folder: str, user: str | None) -> str:
    """Return the text of `mosquitto.conf`.

    A broker that root starts goes on as `user`, which is `mosquitto` by default.
    """
    return CONFIGURATION.format(
        notice=NOTICE,
        user=f"user {user}\n" if user else "",
        port=broker.port,
        listen=broker.listen,
        folder=folder.rstrip("/"),
    )


def access_list(registry: Registry) -> str:
    """Return the text of the access list, with an entry for each node.

    It has no `pattern` line, as that would hold in every group, and after a revocation.
    """
    lines = [NOTICE]
    for name, node in registry.nodes.items():
        lines += _entry(name, node, registry.broker.prefix)
    return "\n".join(lines) + "\n"


def _entry(name: str, node: NodeEntry, prefix: str) -> Iterator[str]:
    yield f"\nuser {name}"
    if node.group:
        joined = Topics(prefix, node.group)
        yield f"topic read {joined.broadcast}"
        yield f"topic read {joined.status}"
        yield f"topic read {joined.home(name, 'inbox')}"
        yield from (f"topic write {joined.home(name, leaf)}" for leaf in HOME_WRITES)
    if node.leads:
        led = Topics(prefix, name)
        yield f"topic write {led.broadcast}"
        yield f"topic write {led.demand}"
        yield f"topic readwrite {led.status}"
        yield f"topic write {led.home('+', 'inbox')}"
        yield from (f"topic read {led.home('+', leaf)}" for leaf in HOME_WRITES)
        yield f"\nuser {name}{WATCH_SUFFIX}"
        yield f"topic read {led.status}"
