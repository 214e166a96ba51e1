"""Spares Numba work that it would repeat, so that the first call of a kernel is short.

Numba optimises each function that a kernel calls and makes machine code for it, and then does both again once it has
linked that function into the kernel. It also compiles a function anew for each constant that is passed to it.

This file leans on names that Numba keeps private. If it cannot be imported, `cpu` compiles kernels in the usual way.
"""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from llvmlite import binding as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.cpu import CPUContext, CPUTargetOptions
from numba.core.registry import CPUDispatcher

from torchhmm.ops.kernels.vectors import IR, NumbaType

# `_nrt` turns reference counts on or off.
_STAGE_OPTIONS = {
    "nopython": True,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}

if not hasattr(CPUTargetOptions, "_nrt") or not hasattr(CPUContext, "insert_user_function"):
    raise ImportError("this release of Numba has other private names")


class _UnoptimisedLibrary(JITCodeLibrary):
    """Holds LLVM instructions for a kernel to link in. It never becomes machine code by itself."""

    def _optimize_functions(self, module: IR) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _VectorLibrary(JITCodeLibrary):
    """Has LLVM optimise once, not twice, and leave loops as they are written."""

    def _optimize_final_module(self) -> None:
        try:
            tuning = llvm.create_pipeline_tuning_options(speed_level=2)
            tuning.loop_unrolling = False
            tuning.loop_vectorization = False
            tuning.slp_vectorization = False
            builder = llvm.create_pass_builder(self._codegen._tm, tuning)
            passes = builder.getModulePassManager()
            passes.add_refprune_pass()
        except AttributeError:  # an older llvmlite
            super()._optimize_final_module()
        else:
            passes.run(self._final_module, builder)


class _StageCompiler(Compiler):
    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        context = self.state.targetctx
        self.state.flags.no_compile = True
        self.state.library = _UnoptimisedLibrary(context.codegen(), function.__qualname__)
        compiled = super().compile_extra(function)
        # Callers look a function up by its entry point. There is none, so any new built-in method will do.
        entry_point = object().__dir__
        context.insert_user_function(entry_point, compiled.fndesc, [compiled.library])
        return compiled._replace(entry_point=entry_point)


class KernelCompiler(Compiler):
    """Runs only when the cache on disk lacks the kernel."""

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        with _collection_paused():
            _announce()
            return super().compile_extra(function)


class VectorKernelCompiler(KernelCompiler):
    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        self.state.library = _VectorLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


@contextmanager
def _collection_paused() -> Iterator[None]:
    """Compiling makes so many objects that Python would search all of torch's for garbage, several times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def _announce() -> None:
    """Once in a process."""
    if sys.stderr is not None and sys.stderr.isatty():
        print("torchhmm: compiling CPU kernels, which takes a few seconds on first use only", file=sys.stderr)


class Stage(CPUDispatcher):
    """A function that only kernels can call, and that is compiled as a part of them."""

    def __init__(self, function: Callable[..., object], is_inlined: bool) -> None:
        options = _STAGE_OPTIONS | {"forceinline": is_inlined}
        super().__init__(function, locals={}, targetoptions=options, pipeline_class=_StageCompiler)

    def get_call_template(self, arguments: tuple[NumbaType, ...], keywords: dict[str, NumbaType]) -> object:
        plain_arguments = tuple(types.unliteral(argument) for argument in arguments)
        plain_keywords = {name: types.unliteral(argument) for name, argument in keywords.items()}
        return super().get_call_template(plain_arguments, plain_keywords)
