"""The types of message that an outside node sends or receives, on each of its connections."""

from dataclasses import dataclass
from typing import Literal

from deploy.scenario.combinations import vocabulary_of
from protocol import emulator, outside_cpu
from protocol.codec import Encodable
from protocol.extensions import Extensions, Vocabulary
from protocol.messages import MESSAGE_TYPES, Heartbeat, way_of

Connection = Literal["fronthaul", "ap_emulator", "cpu_emulator"]
Sender = Literal["ap", "cpu", "emulator"]

CONNECTIONS: dict[Connection, str] = {
    "fronthaul": "between an AP and the CPU, or between two nodes of a tree",
    "ap_emulator": "between an AP and the emulator",
    "cpu_emulator": "between an outside CPU and the emulator",
}
# The rest of protocol/emulator.py is internal.
_SPECIFIED_FOR_AN_AP: tuple[type[Encodable], ...] = (
    emulator.KnowledgeRequest,
    emulator.KnowledgeReply,
    emulator.AirRequest,
    emulator.AirSamples,
    emulator.Transmission,
    emulator.LinkRequest,
    emulator.LinkState,
    emulator.LinkTraffic,
)


@dataclass(frozen=True)
class MessageType:
    """A type on one connection. An extension may have the name of another connection's type.

    `formats` has the format of each array that a scenario declared with one.
    """

    connection: Connection
    model: type[Encodable]
    senders: tuple[Sender, ...]
    description: str
    formats: dict[str, str]

    @property
    def name(self) -> str:
        return self.model.type


def message_types(extensions: Extensions) -> list[MessageType]:
    """Return the protocol's types with these extensions, and then the emulator's."""
    vocabulary = vocabulary_of(extensions, "fronthaul.extensions")
    return [
        *(_on_the_fronthaul(name, vocabulary) for name in vocabulary.types),
        *map(_between_ap_and_emulator, _SPECIFIED_FOR_AN_AP),
        *(_between_cpu_and_emulator(model, "cpu") for model in outside_cpu.FROM_THE_CPU),
        *(_between_cpu_and_emulator(model, "emulator") for model in outside_cpu.FROM_THE_EMULATOR),
    ]


def _on_the_fronthaul(name: str, vocabulary: Vocabulary) -> MessageType:
    senders: tuple[Sender, ...] = "ap", "cpu"
    description = "A type that the scenario declares in fronthaul.extensions."
    if name in MESSAGE_TYPES:
        description = _purpose(MESSAGE_TYPES[name])
        if name != Heartbeat.type:
            senders = ("ap",) if way_of(name) == "ap_to_cpu" else ("cpu",)
    declared = vocabulary.extensions.get(name, {})
    formats = {field: format for field in declared if (format := vocabulary.format_of(name, field))}
    return MessageType("fronthaul", vocabulary.types[name], senders, description, formats)


def _between_ap_and_emulator(model: type[Encodable]) -> MessageType:
    if issubclass(model, emulator.FromAp):
        return MessageType("ap_emulator", model, ("ap",), "AP to emulator.", {})
    return MessageType("ap_emulator", model, ("emulator",), "Emulator to AP.", {})


def _between_cpu_and_emulator(model: type[Encodable], sender: Sender) -> MessageType:
    return MessageType("cpu_emulator", model, (sender,), _purpose(model), {})


def _purpose(model: type[Encodable]) -> str:
    return " ".join((model.__doc__ or "").split())
