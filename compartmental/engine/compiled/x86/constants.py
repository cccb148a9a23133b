"""The numbers and addresses that the functions of a module share. They lie at its start."""

from __future__ import annotations


class Constants:
    def __init__(self) -> None:
        self.content = bytearray()
        self.pointers: dict[str, int] = {}

    def add(self, content: bytes, alignment: int) -> int:
        """Gives its place."""
        self.content += bytes(-len(self.content) % alignment) + content
        return len(self.content) - len(content)

    def pointer(self, name: str) -> int:
        """The place that will hold the address of a function."""
        if name not in self.pointers:
            self.pointers[name] = self.add(bytes(8), 8)
        return self.pointers[name]
