"""The functions and constants of a kernel as one block of bytes, and that block made callable."""

from __future__ import annotations

import ctypes
import json
import mmap
import os
import struct
import sys
from collections.abc import Callable

from compartmental.engine.compiled.x86.builder import Builder
from compartmental.engine.compiled.x86.constants import Constants

WIDEST = 4


def suits(features: str) -> bool:
    """Given LLVM's list of what the processor has. Windows passes arguments in another way."""
    is_system_v = os.name == "posix" and sys.platform != "cygwin" and sys.maxsize > 2**32
    return is_system_v and {"+avx2", "+fma"} <= set(features.split(","))


class Module:
    def __init__(self) -> None:
        self._constants = Constants()
        self.functions: dict[str, Builder] = {}

    def function(self, name: str, signature: str, width: int) -> Builder:
        self.functions[name] = Builder(self._constants, signature, width)
        return self.functions[name]

    def __bytes__(self) -> bytes:
        """A line that says where things are, and then the block."""
        block, starts = self._constants.content.copy(), {}
        for name, function in self.functions.items():
            block += bytes(-len(block) % 64)
            starts[name] = len(block)
            block += function.assembled(len(block))
        return json.dumps([starts, self._constants.pointers]).encode() + b"\n" + block


def link(code: bytes, others: Callable[[str], int]) -> tuple[dict[str, int], object]:
    """The address of each function, and what must live for as long as those are used.

    A function that it calls is its own, or one whose address `others` gives, or the C library's.
    """
    head, block = code.split(b"\n", 1)
    (starts, pointers), library = json.loads(head), ctypes.CDLL(None, use_errno=True)
    memory = mmap.mmap(-1, len(block), flags=mmap.MAP_PRIVATE)
    memory.write(block)
    base = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    own = {name: base + start for name, start in starts.items()}
    for name, place in pointers.items():
        address = own.get(name) or others(name) or ctypes.cast(library[name], ctypes.c_void_p).value
        struct.pack_into("<Q", memory, place, address)
    size = ctypes.c_size_t(len(block))
    if library.mprotect(ctypes.c_void_p(base), size, mmap.PROT_READ | mmap.PROT_EXEC):
        raise OSError(ctypes.get_errno(), "The code cannot be made executable.")
    return own, memory
