"""A shorter way through Numba's compiler, for kernels that count no references.

Most of a first run goes on writing, printing and parsing LLVM instructions that the optimiser then
removes. A kernel needs no clean-up of its variables and catches no exceptions, so its loops and
calls can be written in a fifth of the instructions.
"""

import operator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, compiler, lowering, typed_passes, types
from numba.core.compiler_machinery import register_pass

from pdip_numba._native.codegen import I32, I64

_NEEDLESS_PASSES = (
    "inline_closure_likes",
    "inline_overloads",
    "nopython_rewrites",
    "with_lifting",
    "dead_branch_prune",
    "ir_legalization",  # which marks where each variable is to be released
)
_NUMBERS = (types.int64, types.float64)
_PLAIN_OPERATORS = {
    getattr(operator, name) for name in "add sub mul iadd isub imul lt le gt ge eq ne".split()
}
_LOOP_TYPES = (types.range_state64_type, types.range_iter64_type)


def _struct(builder: Any, kind: Any, members: Any) -> Any:
    value = ir.Constant(kind, ir.Undefined)
    for place, member in enumerate(members):
        value = builder.insert_value(value, member, place)
    return value


class _Lower(lowering.Lower):
    """A loop's iterator is Numba's own struct, but holds only its counter, its end and its step."""

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op in ("pair_first", "pair_second"):
            pair = self.loadvar(expr.value.name)
            return self.builder.extract_value(pair, int(expr.op == "pair_second"))
        if expr.op in ("getiter", "iternext") and self.typeof(expr.value.name) in _LOOP_TYPES:
            write = self._start_loop if expr.op == "getiter" else self._advance_loop
            members = write(*cgutils.unpack_tuple(self.builder, self.loadvar(expr.value.name), 3))
            return _struct(self.builder, self.context.get_value_type(resty), members)
        return super().lower_expr(resty, expr)

    def _start_loop(self, start: Any, stop: Any, step: Any) -> tuple[Any, ...]:
        counter = cgutils.alloca_once(self.builder, I64)
        self.builder.store(start, counter)
        return counter, stop, step

    def _advance_loop(self, counter: Any, stop: Any, step: Any) -> tuple[Any, ...]:
        builder = self.builder
        value = builder.load(counter)
        builder.store(builder.add(value, step, flags=["nsw"]), counter)
        before, after = (builder.icmp_signed(side, value, stop) for side in "<>")
        return value, builder.select(builder.icmp_signed("<", step, I64(0)), after, before)

    def lower_call(self, resty: Any, expr: Any) -> Any:
        function = self.typeof(expr.func.name)
        key: Any = function.typing_key if isinstance(function, types.Function) else None
        is_loop = key is range and resty in _LOOP_TYPES
        if not (is_loop or hasattr(key, "declare_in")):
            return super().lower_call(resty, expr)
        signature = self.fndesc.calltypes[expr]
        given = self.fold_call_args(function, signature, expr.args, expr.vararg, expr.kws)
        if is_loop:
            limits = [I64(0), *given, I64(1)] if len(given) == 1 else [*given, I64(1)]
            return _struct(self.builder, self.context.get_value_type(resty), limits[:3])
        result = self._call_kernel(key.declare_in(self.context, self.module), signature, given)
        return self.context.cast(self.builder, result, signature.return_type, resty)

    def _call_kernel(self, callee: Any, signature: Any, given: Any) -> Any:
        """The callee reports an exception straight to this kernel's own caller."""
        builder = self.builder
        result = cgutils.alloca_once(builder, callee.args[0].type.pointee)
        arguments = self.context.get_arg_packer(signature.args).as_arguments(builder, given)
        status = builder.call(callee, [result, builder.function.args[1], *arguments])
        with cgutils.if_unlikely(builder, builder.icmp_signed("!=", status, I32(0))):
            builder.ret(status)
        return self.context.get_returned_value(builder, signature.return_type, builder.load(result))

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        """Numba would type each operator up to four times more, in search of a special case."""
        signature = self.fndesc.calltypes[expr]
        if op not in _PLAIN_OPERATORS or any(kind not in _NUMBERS for kind in signature.args):
            return super().lower_binop(resty, expr, op)
        operands = [self._cast_var(*pair) for pair in zip((expr.lhs, expr.rhs), signature.args)]
        result = self.context.get_function(op, signature)(self.builder, operands)
        return self.context.cast(self.builder, result, signature.return_type, resty)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "pdip_numba_lowering"
    lowering_class = _Lower


class _RememberingTyper:
    """Numba's typing context, but it works out only once what an operator gives for some types."""

    _signatures: dict[tuple[Any, ...], Any] = {}  # noqa: RUF012

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        name = function.typing_key if isinstance(function, types.Function) else function
        if keywords or getattr(name, "__module__", None) not in ("_operator", "builtins"):
            return self._context.resolve_function_type(function, args, keywords)
        key = (function, *args)
        if self._signatures.get(key) is None:
            self._signatures[key] = self._context.resolve_function_type(function, args, keywords)
        return self._signatures[key]


class LeanCompiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        self.state.typingctx = _RememberingTyper(self.state.typingctx)
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
            if step.name() not in _NEEDLESS_PASSES
        ]
        pipeline.finalize()
        return [pipeline]
