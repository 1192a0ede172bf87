"""Writing the two files, so that nothing is lost."""

from contextlib import suppress
from pathlib import Path

from cellfree.output.inspection.selection import Selection
from cellfree.output.wireshark.dissector import dissector_source
from cellfree.output.wireshark.packets import pcapng_blocks
from deploy.errors import InputError
from deploy.files.writing import claim_folder, write_whole

_DISSECTOR_FILE = "cellfree.lua"


def export(selection: Selection, pcap: Path, overwrite: bool) -> Path:
    """Write the messages, and beside them the dissector. Return the dissector's path."""
    lua, source = pcap.parent / _DISSECTOR_FILE, dissector_source()
    if pcap.name.lower() == _DISSECTOR_FILE:
        raise InputError(f"--pcap {pcap} has the dissector's name. Name another file.")
    outputs = [pcap] if _holds(lua, source) else [pcap, lua]
    claim_folder(pcap.parent, [path.name for path in outputs], overwrite)
    for path in outputs:
        if path.is_symlink():  # The link itself would be replaced.
            raise InputError(f"--pcap cannot replace the link {path}. Write elsewhere.")
        if path.exists() and (not path.is_file() or path.samefile(selection.capture.path)):
            raise InputError(f"--pcap cannot replace {path}. Write elsewhere.")
    write_whole(pcap, pcapng_blocks(selection))
    if lua in outputs:
        write_whole(lua, source)
    return lua


def _holds(path: Path, content: bytes) -> bool:
    with suppress(OSError):
        return path.stat().st_size == len(content) and path.read_bytes() == content
    return False
