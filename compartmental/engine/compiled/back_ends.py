"""Which back end compiles each function of a kernel, and joining what they make."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import Any, cast

import llvmlite.binding as llvm

from compartmental.engine.compiled import assembly
from compartmental.engine.compiled.builders import Builder
from compartmental.engine.compiled.halves import Halves
from compartmental.engine.compiled.x86 import module as x86

ENTRY = "run"
_HEAD = 4
"""The bytes that give the length of our own code. LLVM's follows that."""


class Effort(IntEnum):
    """Which of a kernel's functions are optimised."""

    NONE = 0
    INNER = 1
    """All but its entry, which is most of the code and, in a large model, little of the work."""
    ALL = 2


@cache
def processor() -> tuple[str, str]:
    """Its name and its features."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot ask on every system
        features = ""
    return llvm.get_host_cpu_name(), features


@cache
def register_width() -> int:
    """How many doubles a vector register holds."""
    features = processor()[1].split(",")
    widths = {"+avx512f": 8, "+avx": 4, "+sse2": 2, "+neon": 2}
    fallback = 2 if llvm.get_process_triple().startswith(("arm64", "aarch64")) else 1
    return next((width for name, width in widths.items() if name in features), fallback)


def is_own(effort: Effort, function: str = "") -> bool:
    """Whether `x86/` writes a function, or every function."""
    is_plain = effort == Effort.NONE or (effort, function) == (Effort.INNER, ENTRY)
    return is_plain and x86.suits(processor()[1])


class _Module:
    def __init__(self, effort: Effort) -> None:
        self.own, self.source = x86.Module(), assembly.Module(effort > Effort.NONE)
        self._effort = effort

    def function(self, name: str, signature: str, width: int) -> Builder:
        own = is_own(self._effort, name)
        if width > (x86.WIDEST if own else max(register_width(), 2)):
            return cast(Builder, Halves(self.function(name, signature, width // 2), width // 2))
        if own:
            return self.own.function(name, signature, width)
        builder = self.source.function(name, signature, width)
        if (self._effort, name) == (Effort.INNER, ENTRY):
            builder.attributes += " noinline optnone"
        return builder


def compiled(write: Callable[[Any], object], effort: Effort) -> bytes:
    """Of the functions that `write` puts in a module."""
    write(module := _Module(effort))
    own = bytes(module.own) if module.own.functions else b""
    others = _object_code(module.source) if module.source.functions else b""
    return len(own).to_bytes(_HEAD) + own + others


def link(code: bytes, signature: str) -> Any:
    """The entry, as a function."""
    end = _HEAD + int.from_bytes(code[:_HEAD])
    own, others = code[_HEAD:end], code[end:]
    engine = _engine(others) if others else None
    find = engine.get_function_address if engine else lambda _: 0
    addresses, memory = x86.link(own, find) if own else ({}, None)
    types = [ctypes.c_void_p if letter == "m" else ctypes.c_int64 for letter in signature]
    prototype = ctypes.CFUNCTYPE(ctypes.c_int64, *types)
    function: Any = prototype(addresses.get(ENTRY) or find(ENTRY))
    function.owners = engine, memory  # the code lives only as long as these do
    return function


def _machine(level: int = 0) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=level, jit=True)


def _object_code(source: assembly.Module) -> bytes:
    machine = _machine(2 if source.optimised else 0)
    module = llvm.parse_assembly(str(source))
    module.triple, module.data_layout = llvm.get_process_triple(), str(machine.target_data)
    module.verify()
    if source.optimised:
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        options = llvm.create_pipeline_tuning_options(1)
        passes.run(module, llvm.create_pass_builder(machine, options))
    return bytes(machine.emit_object(module))


def _engine(code: bytes) -> Any:
    engine = llvm.create_mcjit_compiler(empty := llvm.parse_assembly(""), _machine())
    engine.remove_module(empty)  # or it would be compiled
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
