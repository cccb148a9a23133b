"""Turning LLVM code into callable machine code for this processor, through two caches."""

from __future__ import annotations

import ctypes
import hashlib
import os
import threading
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from compartmental.errors import DataError, ModelError
from compartmental.files import write_file

ENTRY = "run"
_MOST_IN_MEMORY, _MOST_ON_DISK = 128, 1000
_LOCK = threading.RLock()
_loaded: OrderedDict[str, Any] = OrderedDict()


class Declined(ModelError):
    """The compiled engine does not take this model, or cannot run on this system."""


def lane_width() -> int:
    """How many doubles a vector register holds. COMPARTMENTAL_LANES overrides it."""
    if (chosen := os.environ.get("COMPARTMENTAL_LANES")) in ("1", "2", "4", "8"):
        return int(chosen)
    features = _processor()[1].split(",")
    widths = {"+avx512f": 8, "+avx": 4, "+sse2": 2, "+neon": 2}
    fallback = 2 if llvm.get_process_triple().startswith(("arm64", "aarch64")) else 1
    return next((width for name, width in widths.items() if name in features), fallback)


def batch_width() -> int:
    """Two registers to a number, so that one can work while the other waits for a result."""
    return 1 if (width := lane_width()) == 1 else 2 * width


def cache_folder() -> Path:
    from platformdirs import user_cache_path

    return Path(os.environ.get("COMPARTMENTAL_CACHE") or user_cache_path("compartmental")) / "code"


def load(structure: object, signature: str, write: Callable[[Any], object]) -> Callable[..., int]:
    """The function that `write` puts in a module. `structure` must determine it completely."""
    facts = structure, signature, _processor(), _generator()
    key = hashlib.sha256(repr(facts).encode()).hexdigest()
    with _LOCK:
        if key not in _loaded:
            path = cache_folder() / key
            if (code := _read(path)) is None:
                code = _compile(write)
                _store(path, code)
            _loaded[key] = _link(code, signature)
            while len(_loaded) > _MOST_IN_MEMORY:
                _loaded.popitem(last=False)
        function: Callable[..., int] = _loaded[key]
        return function


def forget() -> None:
    """Empty the cache in memory."""
    with _LOCK:
        _loaded.clear()


@cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot ask on every system
        features = ""
    return llvm.get_host_cpu_name(), features


@cache
def _generator() -> str:
    """Changes with any source of the package, since a constant anywhere may reach a kernel."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    versions = llvmlite.__version__, llvm.llvm_version_info
    return repr((digest.digest(), versions, llvm.get_process_triple()))


def _machine() -> Any:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)


def _compile(write: Callable[[Any], object]) -> bytes:
    from llvmlite import ir

    source = ir.Module()
    source.triple = llvm.get_process_triple()
    write(source)
    machine = _machine()
    module = llvm.parse_assembly(str(source))
    module.data_layout = str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1)))
    return bytes(machine.emit_object(module))


def _link(code: bytes, signature: str) -> Any:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    types = [ctypes.c_void_p if letter == "m" else ctypes.c_int64 for letter in signature]
    function: Any = ctypes.CFUNCTYPE(ctypes.c_int64, *types)(engine.get_function_address(ENTRY))
    function.engine = engine  # the code lives only as long as this does
    return function


def _seal(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    return content[32:] if content[:32] == _seal(path, content[32:]) else None


def _store(path: Path, code: bytes) -> None:
    """A cache that cannot be written only costs time."""
    with suppress(OSError, DataError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_file(path, _seal(path, code) + code)
        if len(files := list(path.parent.iterdir())) > _MOST_ON_DISK:
            for old in sorted(files, key=lambda file: file.stat().st_mtime)[: _MOST_ON_DISK // 4]:
                old.unlink()
