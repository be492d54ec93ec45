"""Finished chunks on disk: what an interrupted run or stress test keeps, and a resumed one starts from."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from results.errors import ResultsError
from results.storage import store
from results.storage.output import Output

RECEIPTS = f"{store.CHUNKS}/part-*.json"


class Checkpoints:
    """A chunk counts as finished once it has a receipt, which is written after its files.

    `parts` are the patterns of all chunks' files and receipts.
    """

    def __init__(self, output: Output, parts: Sequence[str]) -> None:
        self.output, self._parts = output, parts
        self.receipts: dict[str, dict[str, Any]] = {}
        self.begun = False

    @property
    def kept(self) -> str:
        """In words, what a resumed command would not run again."""
        return "its finished chunks"

    def begin(self, name: str, manifest: Mapping[str, Any]) -> None:
        """Says what the chunks belong to. It may delete files, so call it once the study is seen to run."""
        if not self.begun:
            self.output.delete(self._parts, keep={name, *self.receipts, *self.output.files})
            self.output.write(name, store.to_json(manifest))
            self.begun = True

    def save(self, part: str, files: Mapping[str, bytes], facts: Mapping[str, Any]) -> None:
        """Keeps a chunk's files, and a receipt with `facts` under the name `part`."""
        receipt = {**facts, "files": {name: self.output.write(name, data) for name, data in files.items()}}
        name = RECEIPTS.replace("*", part)
        self.output.write(name, store.to_json(receipt))
        self.receipts[name] = receipt

    def recover(self) -> None:
        """Finds the chunks whose files are all sound. It changes nothing on disk."""
        folder = self.output.folder
        for name in self.output.matching([RECEIPTS]):
            with suppress(ResultsError, KeyError):
                receipt = store.read_json(folder, name)
                if not any(store.damage(folder, *file) for file in receipt["files"].items()):
                    self.receipts[name] = receipt
                    self.output.files.update(receipt["files"])

    def clear(self) -> None:
        self.output.delete([RECEIPTS, *(part for part in self._parts if part.startswith(store.CHUNKS))])
