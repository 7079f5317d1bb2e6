"""Connections to Kafka, and the topics that Kalmon needs there."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from functools import lru_cache
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.conn import collect_hosts, create_conn
from aiokafka.errors import (
    KafkaConnectionError,
    KafkaError,
    SaslAuthenticationFailed,
    TopicAlreadyExistsError,
    UnknownError,
    UnsupportedSaslMechanismError,
    for_code,
)
from aiokafka.partitioner import murmur2
from aiokafka.protocol.commit import OffsetFetchRequest
from aiokafka.structs import OffsetAndMetadata

from kalmon.monitors import KalmonError, Monitor
from kalmon.stream import tls
from kalmon.stream.settings import Settings

log = logging.getLogger(__name__)

CONNECT_TIMEOUT_S = 15
DEAD_LETTER_RECORD_BYTES = 4 << 20
_WEEK_S = 7 * 86400


@lru_cache(maxsize=1 << 14)
def home_partition(entity: str, partitions: int) -> int:
    """Where the Java client and aiokafka put a record with that key."""
    return int(murmur2(entity.encode()) & 0x7FFFFFFF) % partitions


def ssl_context(settings: Settings) -> ssl.SSLContext | None:
    kafka = settings.kafka
    if not kafka.security_protocol.endswith("SSL"):
        return None
    names = ("kafka.ca_file", "kafka.certificate_file", "kafka.key_file")
    return tls.client_context(names, kafka.ca_file, kafka.certificate_file, kafka.key_file)


def client_options(settings: Settings) -> dict[str, Any]:
    """The arguments that every aiokafka client takes."""
    kafka = settings.kafka
    if kafka.security_protocol.startswith("SASL") and not (kafka.username and kafka.password):
        raise KalmonError("SASL needs KALMON_KAFKA__USERNAME and KALMON_KAFKA__PASSWORD. Set both.")
    return {
        "bootstrap_servers": settings.brokers,
        "client_id": "kalmon",
        "security_protocol": kafka.security_protocol,
        "ssl_context": ssl_context(settings),
        "sasl_mechanism": kafka.sasl_mechanism,
        "sasl_plain_username": kafka.username,
        "sasl_plain_password": kafka.password and kafka.password.get_secret_value(),
    }


def new_consumer(settings: Settings, **options: Any) -> AIOKafkaConsumer:
    """A consumer that sees committed records only, and commits nothing by itself."""
    defaults = {
        "isolation_level": "read_committed",
        "enable_auto_commit": False,
        "auto_offset_reset": "earliest",
    }
    return AIOKafkaConsumer(**client_options(settings) | defaults | options)


async def start_producer(settings: Settings, **options: Any) -> AIOKafkaProducer:
    """A started producer whose retries keep order and, where the broker allows, repeat nothing."""
    defaults = {"acks": "all", "max_batch_size": 512 << 10, "max_request_size": 64 << 20}
    options = client_options(settings) | defaults | options
    try:
        return await start(AIOKafkaProducer(enable_idempotence=True, **options), settings)
    except KalmonError as error:
        # The demo's broker has no idempotence for aiokafka, and says so with this error.
        if options.get("transactional_id") or not isinstance(error.__cause__, UnknownError):
            raise
    return await start(AIOKafkaProducer(**options), settings)


async def start(client: Any, settings: Settings) -> Any:
    """Start an aiokafka client, or say in one line why Kafka cannot be reached."""
    try:
        async with asyncio.timeout(CONNECT_TIMEOUT_S):
            await client.start()
    except BaseException as error:
        await stop(client)
        if not isinstance(error, KafkaError | OSError):
            raise
        fault = missing_right(error)
        if isinstance(error, KafkaConnectionError):
            fault = await _find_refusal(settings)
        fault = fault or (
            f"cannot be reached ({type(error).__name__}). Start it, or check KALMON_BROKERS."
        )
        raise KalmonError(f"Kafka at {settings.brokers} {fault}") from error
    return client


def missing_right(error: BaseException) -> str:
    """The rest of a sentence that begins with Kafka, if its ACLs caused the error."""
    resource, denied, _ = type(error).__name__.partition("AuthorizationFailed")
    if not denied:
        return ""
    named = f" ({error.args[0]})" if error.args else ""
    return f"denies this user a right on a {resource}{named}. Grant those in docs/security.md."


async def _find_refusal(settings: Settings) -> str:
    """aiokafka hides why it could not connect, so one more connection is made to see."""
    options = client_options(settings)
    for host, port, _ in collect_hosts(options.pop("bootstrap_servers"), randomize=False)[:3]:
        try:
            (await create_conn(host, port, request_timeout_ms=2000, **options)).close()
        except SaslAuthenticationFailed:
            return "refuses the login. Check kafka.username and kafka.password."
        except UnsupportedSaslMechanismError:
            return f"does not offer {options['sasl_mechanism']}. Check kafka.sasl_mechanism."
        except (KafkaError, ssl.SSLError, ConnectionResetError) as error:
            if fault := tls.distrust(error):
                return f"{fault}. Check kafka.ca_file and the broker's name."
        except OSError:
            continue
        return (
            "drops the connection. Check that it has started, that kafka.security_protocol is "
            "its listener's, and whether it wants a kafka.certificate_file."
        )
    return ""


async def stop(client: Any, timeout_s: float = 3) -> None:
    """Stop a client in any state, without waiting long for a broker that is gone."""
    close = client.close if isinstance(client, AIOKafkaAdminClient) else client.stop
    closing = asyncio.ensure_future(close())
    closing.add_done_callback(lambda task: task.cancelled() or task.exception())
    await asyncio.wait([closing], timeout=timeout_s)
    if closing.done() and not closing.cancelled() and not closing.exception():
        return
    # aiokafka retries for ever while it stops, so its tasks have to be ended from outside.
    closing.cancel()
    if (sender := getattr(client, "_sender", None)) and sender.sender_task:
        sender.sender_task.cancel()
    connections = client.client if isinstance(client, AIOKafkaProducer) else client._client
    with suppress(Exception):
        await asyncio.wait_for(connections.close(), timeout_s)


@asynccontextmanager
async def connected(client: Any, settings: Settings) -> AsyncIterator[Any]:
    await start(client, settings)
    try:
        yield client
    except KafkaError as error:
        fault = missing_right(error) or (
            f"failed a request ({error}). Check the broker and this user's rights, then try again."
        )
        raise KalmonError(f"Kafka at {settings.brokers} {fault}") from None
    finally:
        await stop(client)


def admin(settings: Settings) -> Any:
    """`async with admin(settings) as client`."""
    return connected(AIOKafkaAdminClient(**client_options(settings)), settings)


async def partition_counts(client: AIOKafkaAdminClient) -> dict[str, int]:
    """Every topic that exists. Asking for one by name could make the broker create it."""
    return {t["topic"]: len(t["partitions"]) for t in await client.describe_topics()}


async def committed_offsets(
    client: AIOKafkaAdminClient, group: str, topic: str, partitions: int
) -> dict[int, OffsetAndMetadata]:
    """By partition, where the group has committed an offset."""
    # A new cluster needs a moment to make its offsets topic, and a restarted broker to load it.
    for _ in range(10 * CONNECT_TIMEOUT_S):
        try:
            return await _fetch_offsets(client, group, topic, partitions)
        except KafkaError as error:
            if not error.retriable:
                raise
            await asyncio.sleep(0.1)
    return await _fetch_offsets(client, group, topic, partitions)


async def _fetch_offsets(
    client: AIOKafkaAdminClient, group: str, topic: str, partitions: int
) -> dict[int, OffsetAndMetadata]:
    """aiokafka's own calls overlook an error for the whole group, and answer that it has none."""
    request = OffsetFetchRequest(group, [(topic, list(range(partitions)))])
    response = await client._send_request(request, await client.find_coordinator(group))
    found = [entry for _, entries in response.topics for entry in entries]
    for code in filter(None, [getattr(response, "error_code", 0), *(entry[3] for entry in found)]):
        raise for_code(code)(f"{group} on {topic}")
    return {n: OffsetAndMetadata(offset, note) for n, offset, note, _ in found if offset >= 0}


async def topic_config(client: AIOKafkaAdminClient, topic: str) -> dict[str, str]:
    """Empty if the broker will not say."""
    responses = await client.describe_configs([ConfigResource(ConfigResourceType.TOPIC, topic)])
    return {entry[0]: entry[1] for r in responses for found in r.resources for entry in found[4]}


def topic_configs(settings: Settings, monitors: Iterable[Monitor]) -> dict[str, dict[str, str]]:
    """The monitors' topics and the shared ones, with the least that each should allow."""
    wanted = {
        settings.alerts_topic: {"retention.ms": "-1"},
        settings.dead_letters_topic: {
            "retention.ms": "-1",
            "max.message.bytes": str(DEAD_LETTER_RECORD_BYTES),
        },
    }
    for monitor in monitors:
        wanted[settings.readings_topic(monitor.name)] = {"retention.ms": str(retention_ms(monitor))}
        # The API learns of an entity from its latest estimate, which may be last year's.
        kept_s = 2 * monitor.options.silence_after_s
        estimates = {"retention.ms": str(int(1000 * kept_s))} if kept_s > _WEEK_S else {}
        wanted[settings.estimates_topic(monitor.name)] = estimates
    return wanted


async def create_topics(settings: Settings, monitors: Iterable[Monitor]) -> None:
    """Create whichever topics are missing."""
    wanted = topic_configs(settings, monitors)
    async with admin(settings) as client:
        missing = wanted.keys() - await partition_counts(client)
        if not missing:
            return
        brokers = len((await client.describe_cluster())["brokers"])
        copies = settings.kafka.replication_factor or min(3, brokers)
        topics = [
            NewTopic(name, settings.kafka.partitions, copies, topic_configs=wanted[name])
            for name in sorted(missing)
        ]
        for name, code, *words in (await client.create_topics(topics)).topic_errors:
            if code and for_code(code) is not TopicAlreadyExistsError:
                cause = words[0] if words and words[0] else for_code(code).__name__
                raise KalmonError(
                    f"Kafka refuses to create {name} ({cause.rstrip('.')}). Create it by hand, "
                    "or if it exists, let this user describe it."
                )
        log.info("Created the topics %s", ", ".join(sorted(missing)))
        for _ in range(10 * CONNECT_TIMEOUT_S):
            counts = await partition_counts(client)
            if all(counts.get(name) for name in missing):
                return
            await asyncio.sleep(0.1)
        raise KalmonError("Kafka is slow to show the new topics. Try again.")


def retention_ms(monitor: Monitor) -> int:
    """Long enough to rebuild the state from the log; -1, for ever, if that takes years."""
    memory_s = 2 * max(monitor.reset_after_s, monitor.options.expire_after_s)
    return -1 if memory_s > 2 * 365 * 86400 else int(1000 * max(memory_s, _WEEK_S))
