"""The links that carried batches, and of which a capture has no record."""

from collections import defaultdict

from protocol.capture import Record
from protocol.messages import EqualizerUpdate


class MissingLinks:
    """An `equalizer` names a node's parent, and an answer to the CPU the nodes that took part."""

    def __init__(self) -> None:
        self._places: dict[int, tuple[object, int]] = {}
        """For each node below a relay, its latest epoch and its parent in it."""
        self._used: set[tuple[int, int]] = set()
        self._recorded: set[tuple[int | None, int | None]] = set()

    def note(self, record: Record) -> None:
        """Take in the file's next record. Its header may hold anything."""
        header = record.header
        if record.parent is not None:
            self._recorded.add((record.parent, record.ap))
        elif record.type == EqualizerUpdate.type:
            if record.ap is not None and type(parent := header.get("parent_id")) is int:
                self._places[record.ap] = header.get("epoch"), parent
        elif record.direction == "ap_to_cpu" and isinstance(nodes := header.get("nodes"), list):
            for node in nodes:
                if type(node) is int and node in self._places:
                    epoch, parent = self._places[node]
                    if epoch == header.get("epoch"):
                        self._used.add((parent, node))

    def by_parent(self) -> dict[int, list[int]]:
        """Return the children at the far ends of those links, as far as the file has been read."""
        children = defaultdict(list)
        for parent, child in sorted(self._used - self._recorded):
            children[parent].append(child)
        return dict(children)
