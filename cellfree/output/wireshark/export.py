"""Writing the two files, so that nothing is lost."""

from contextlib import suppress
from pathlib import Path

from cellfree.output.inspection.selection import Selection
from cellfree.output.wireshark.dissector import dissector_source, extensions_of, header_fields
from cellfree.output.wireshark.extensions import ExtensionFields
from cellfree.output.wireshark.packets import in_emulated_time, in_wall_time
from deploy.errors import InputError
from deploy.files.writing import claim_folder, write_whole

_DISSECTOR_FILE = "cellfree.lua"
_LARGEST_DISSECTOR_BYTES = 2**22


def export(selection: Selection, pcap: Path, overwrite: bool, block_s: float | None) -> Path:
    """Write the messages, and beside them the dissector. Return the dissector's path.

    Times are emulated if `block_s` gives the length of a block.
    """
    lua = pcap.parent / _DISSECTOR_FILE
    if pcap.name.lower() == _DISSECTOR_FILE:
        raise InputError(f"--pcap {pcap} has the dissector's name. Name another file.")
    # An earlier export's dissector keeps its fields, so it needs no --overwrite to gain more.
    earlier = _earlier_extensions(lua)
    claim_folder(pcap.parent, [pcap.name, lua.name] if earlier is None else [pcap.name], overwrite)
    nodes, extensions = _survey(selection, earlier or {})
    outputs = [pcap] if earlier == extensions else [pcap, lua]
    for path in outputs:
        if path.is_symlink():  # The link itself would be replaced.
            raise InputError(f"--pcap cannot replace the link {path}. Write elsewhere.")
        if path.exists() and (not path.is_file() or path.samefile(selection.capture.path)):
            raise InputError(f"--pcap cannot replace {path}. Write elsewhere.")
    if block_s is None:
        write_whole(pcap, in_wall_time(selection, nodes))
    else:
        write_whole(pcap, in_emulated_time(selection, nodes, block_s, pcap.parent))
    if lua in outputs:
        write_whole(lua, dissector_source(extensions))
    return lua


def _survey(selection: Selection, earlier: dict[str, str]) -> tuple[set[int], dict[str, str]]:
    """Read the capture a first time, for its nodes and its extension fields."""
    nodes = set[int]()
    extensions = ExtensionFields(header_fields(), earlier)
    for record in selection:
        nodes.update(node for node in (record.ap, record.parent) if node is not None)
        extensions.note(record)
    selection.shown = 0
    return nodes, extensions.kinds


def _earlier_extensions(lua: Path) -> dict[str, str] | None:
    with suppress(OSError):
        if lua.is_file() and lua.stat().st_size <= _LARGEST_DISSECTOR_BYTES:
            return extensions_of(lua.read_bytes())
    return None
