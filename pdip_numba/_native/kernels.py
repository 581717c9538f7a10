"""``@kernel``: a nopython function whose annotations are its only signature.

A kernel is compiled when first needed. Called from Python, it is optimised together with all the
kernels that it calls, releases the GIL and is cached on disk. ``@njit`` would instead optimise and
emit machine code again at every level of the call tree, which takes several times as long.

Kernels are compiled without Numba's runtime, so one that tried to allocate would not compile.
One that returns a record must allocate it in its first argument: an arena, or a record with one.
Arguments are positional. Division by zero gives inf or NaN, and NaN tests are never optimised out.
"""

import contextlib
import functools
import gc
import inspect
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, Generic, ParamSpec, TypeVar, overload

from llvmlite.binding import Linkage, parse_assembly
from numba.core import compiler, config, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.cpu_options import FastMathOptions
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typing.templates import ConcreteTemplate, make_concrete_template
from numba.extending import lower_builtin

from pdip_numba._native.cache import KernelCache
from pdip_numba._native.codegen import keep_loops_plain
from pdip_numba._native.notice import compiling
from pdip_numba._native.pipeline import LeanCompiler
from pdip_numba._native.records import RecordType, native_type, owned_by_first_argument

P = ParamSpec("P")
T = TypeVar("T")


class _Library(JITCodeLibrary):
    plain_loops = is_rare = False
    _linking_libraries: list[Any]

    def add_ir_module(self, ir_module: Any) -> None:
        if self.plain_loops:
            keep_loops_plain(ir_module)
        if self.is_rare:
            next(f for f in ir_module.functions if f.blocks).attributes.add("noinline")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, module: Any) -> None:
        if "llvm_module" in inspect.signature(self._codegen._function_pass_manager).parameters:
            return super()._optimize_functions(module)  # Numba 0.61 builds one for the module
        # Numba would build a pass manager for each declaration too.
        defined = [function for function in module.functions if not function.is_declaration]
        module.data_layout = self._codegen._data_layout
        super()._optimize_functions(SimpleNamespace(functions=defined))

    def _optimize_final_module(self) -> None:
        # Told that nothing else calls the kernels linked in, LLVM drops Numba's status codes and
        # inlines those with one caller.
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        super()._optimize_final_module()

    def finalize(self) -> None:
        self._linking_libraries = _callers_first(self._linking_libraries)
        super().finalize()

    def _get_module_for_linking(self) -> Any:
        # Nothing links a finished kernel, and its bitcode would be most of the time to load it.
        # Numba needs only the names that it defines.
        defined = (f for f in self._final_module.functions if not f.is_declaration)
        names = [f.name for f in defined if f.linkage == Linkage.external]
        return parse_assembly("\n".join(f'define void @"{k}"() {{ unreachable }}' for k in names))


class _LinkOnlyLibrary(_Library):
    """LLVM code that is only ever linked into a caller, which optimises and emits it."""

    _get_module_for_linking = JITCodeLibrary._get_module_for_linking

    def finalize(self) -> None:
        """Its callees are linked once, into the finished kernel, and not again at every level."""
        self.callees, self._linking_libraries = self._linking_libraries, []
        super().finalize()

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _callers_first(libraries: list[Any]) -> list[Any]:
    """These and all that they call. LLVM drops a linked function that nothing has named yet."""
    finished: dict[Any, None] = {}

    def visit(library: Any) -> None:
        if library not in finished:
            for callee in getattr(library, "callees", ()):
                visit(callee)
            finished[library] = None

    for library in libraries:
        visit(library)
    return list(reversed(finished))


@contextlib.contextmanager
def _compiler_enabled() -> Iterator[None]:
    """Kernels work on addresses and cannot run as Python, so NUMBA_DISABLE_JIT must spare them.

    It would otherwise leave uncompiled the parts of Numba's own library that they call. The
    garbage collector waits meanwhile, as it would take a tenth of the time.
    """
    with global_compiler_lock:
        config.reload_config()  # or the compiler would, and undo the next line
        disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
        collects = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            config.DISABLE_JIT = disabled
            if collects:
                if gc.get_freeze_count() == 0:  # count it all as old, or it is all searched at once
                    gc.freeze()
                    gc.unfreeze()
                gc.enable()


class Kernel(Generic[P, T]):
    """What ``@kernel`` returns."""

    def __init__(
        self, function: Callable[P, T], inline: bool, rare: bool, vectorize: bool, arrays: bool
    ) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._inline = inline
        self._rare = rare
        self._vectorize = vectorize
        self._arrays = arrays

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        return self.compiled(*args, **kwargs)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    @functools.cached_property
    def compiled(self) -> Callable[P, T]:
        """The machine code as a built-in function; calling it directly saves a Python frame."""
        function = self._entry.entry_point
        if isinstance(self.signature.return_type, RecordType):
            return owned_by_first_argument(function)
        return function

    @functools.cached_property
    def address(self) -> int:
        """The kernel as a C function, for one that takes two records (see ``Callback``)."""
        name = self._entry.fndesc.llvm_cfunc_wrapper_name
        return int(self._entry.library.get_pointer_to_function(name))

    def emit_call(self, context: Any, builder: Any, args: Any) -> Any:
        """Emit a call of this kernel into the function that `builder` is writing."""
        context.add_linking_libs([self._linkable.library])
        return context.call_internal(builder, self._linkable.fndesc, self.signature, args)

    def declare_in(self, context: Any, module: Any) -> Any:
        """This kernel as a function that `module` can call."""
        context.add_linking_libs([self._linkable.library])
        return context.declare_function(module, self._linkable.fndesc)

    @functools.cached_property
    def cache(self) -> KernelCache:
        return KernelCache(self._function)

    @functools.cached_property
    def signature(self) -> Any:
        declared = inspect.signature(self._function)
        arguments = [native_type(p.annotation) for p in declared.parameters.values()]
        return native_type(declared.return_annotation)(*arguments)

    @functools.cached_property
    def _entry(self) -> Any:
        with global_compiler_lock:
            if self._arrays:
                rtsys.initialize(cpu_target.target_context)
            result = self.cache.load()
            if result is None:
                flags = self._flags()
                flags.release_gil = True
                flags.no_cfunc_wrapper = len(self.signature.args) != 2
                with compiling():
                    result = self._compile(flags, _Library)
                self.cache.save(result)
            return result

    @functools.cached_property
    def _linkable(self) -> Any:
        flags = self._flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.forceinline = self._inline
        return self._compile(flags, _LinkOnlyLibrary)

    def _flags(self) -> Any:
        flags = compiler.Flags()
        flags.nrt = self._arrays
        flags.error_model = "numpy"
        allowed = {"contract", "reassoc", "nsz"} if self._vectorize else {"contract"}
        flags.fastmath = FastMathOptions(allowed)
        return flags

    def _compile(self, flags: Any, kind: type[_Library]) -> Any:
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = kind(target.codegen(), self._function.__qualname__)
        library.plain_loops, library.is_rare = not self._vectorize, self._rare
        library.enable_object_caching()
        arguments, result = self.signature.args, self.signature.return_type
        passes = compiler.Compiler if self._arrays else LeanCompiler
        with _compiler_enabled():
            return compiler.compile_extra(
                typing, target, self._function, arguments, result, flags, {}, library, passes
            )

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """Teach Numba to call this kernel, the first time that other compiled code names it."""
        lower_builtin(self, types.VarArg(types.Any))(
            lambda context, builder, signature, args: self.emit_call(context, builder, args)
        )
        name = self._function.__qualname__
        template: type[ConcreteTemplate] = make_concrete_template(name, self, [self.signature])
        template.unsafe_casting = False
        return types.Function(template)


@overload
def kernel(function: Callable[P, T], /) -> Kernel[P, T]: ...
@overload
def kernel(
    *, inline: bool = False, rare: bool = False, vectorize: bool = False, arrays: bool = False
) -> Callable[[Callable[P, T]], Kernel[P, T]]: ...
def kernel(
    function: Any = None,
    /,
    *,
    inline: bool = False,
    rare: bool = False,
    vectorize: bool = False,
    arrays: bool = False,
) -> Any:
    """Declare a kernel.

    `inline` forces inlining into callers, and `rare` forbids it, so that they do not prepare for a
    call that they seldom make. `vectorize` lets LLVM vectorise and unroll the loops, and reorder
    sums to do so; most loops here run over a few entries, where that costs more than it saves.
    `arrays` turns Numba's runtime on, for code that handles NumPy arrays.
    """
    if function is None:
        return lambda function: Kernel(function, inline, rare, vectorize, arrays)
    return Kernel(function, inline, rare, vectorize, arrays)
