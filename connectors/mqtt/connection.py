"""Open a connection to the MQTT broker, as the settings describe it."""

import socket
import ssl

from paho.mqtt.client import Client, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from kalmon.monitors import KalmonError
from kalmon.stream.settings import MqttSettings, Settings

_KEEP_ALIVE_S = 30
_SESSION_EXPIRY_S = 7 * 86400
# Brokers send this many ahead of the acknowledgements. With their usual 20, Kafka's round trip
# would limit the rate.
_RECEIVE_MAXIMUM = 10_000


class Broker:
    """Faulty settings are refused when this is made, before anything connects."""

    def __init__(self, settings: Settings) -> None:
        self._mqtt = mqtt = settings.mqtt
        if mqtt.password and not mqtt.username:
            raise KalmonError("mqtt.password needs mqtt.username. Set both.")
        self._tls = _tls_context(mqtt)
        self._port = mqtt.port or (8883 if self._tls else 1883)
        self.client_id = mqtt.client_id or f"{settings.topic_prefix}-bridge"
        self.address = f"{'mqtts' if self._tls else 'mqtt'}://{mqtt.host}:{self._port}"

    def connect(self) -> Client:
        """Blocks until the request for a persistent session is sent; its answer comes later."""
        mqtt, five = self._mqtt, self._mqtt.protocol == "5"
        client = Client(
            CallbackAPIVersion.VERSION2,
            self.client_id,
            clean_session=None if five else False,
            protocol=MQTTv5 if five else MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        if mqtt.username:
            password = mqtt.password.get_secret_value() if mqtt.password else None
            client.username_pw_set(mqtt.username, password)
        if self._tls:
            client.tls_set_context(self._tls)
        if five:
            asked = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            asked.SessionExpiryInterval, asked.ReceiveMaximum = _SESSION_EXPIRY_S, _RECEIVE_MAXIMUM
            client.connect(
                mqtt.host, self._port, _KEEP_ALIVE_S, clean_start=False, properties=asked
            )
        else:
            client.connect(mqtt.host, self._port, _KEEP_ALIVE_S)
        if isinstance(line := client.socket(), socket.socket):
            line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return client

    def subscribe(self, client: Client, filters: list[str]) -> None:
        if self._mqtt.protocol == "5":
            options = SubscribeOptions(1, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
            client.subscribe([(pattern, options) for pattern in filters])
        else:
            client.subscribe([(pattern, 1) for pattern in filters])


def _tls_context(mqtt: MqttSettings) -> ssl.SSLContext | None:
    if mqtt.key_file and not mqtt.certificate_file:
        raise KalmonError("mqtt.key_file needs mqtt.certificate_file. Set both.")
    if not (mqtt.tls or mqtt.ca_file or mqtt.certificate_file):
        return None
    try:
        context = ssl.create_default_context(cafile=mqtt.ca_file)
        if mqtt.certificate_file:
            # With no password given, OpenSSL would ask the terminal for an encrypted key's.
            context.load_cert_chain(mqtt.certificate_file, mqtt.key_file, password="")
    except OSError as error:
        raise KalmonError(
            f"MQTT's TLS files cannot be read ({error}). "
            "Check mqtt.ca_file, mqtt.certificate_file and mqtt.key_file."
        ) from None
    return context
