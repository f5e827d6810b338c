"""Passing a tuple of arrays by its address.

Numba passes a tuple as all of its words: hundreds, for a `Target`. Copying them took half of
the sampler's time, and much of the compiler's. A lent tuple is read by the same attribute names.
Bind an array to a local before a loop that writes, or the loop won't vectorise.
"""

from collections.abc import Iterator
from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
    typeof_impl,
    unbox,
)

Value = TypeVar("Value")


def lend(value: Value) -> Value:
    """Valid until the caller returns, or comes to this call again."""
    return value


class Lent(types.Type):
    def __init__(self, whole: Any) -> None:
        self.whole = whole
        super().__init__(f"Lent{whole.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.whole


@register_model(Lent)
class _Address(models.PrimitiveModel):
    def __init__(self, manager: Any, lent: Lent) -> None:
        super().__init__(manager, lent, manager.lookup(lent.whole).get_value_type().as_pointer())


@type_callable(lend)
def _type_lend(_: Any) -> Any:
    return lambda value: Lent(value)


@lower_builtin(lend, types.BaseNamedTuple)
def _lower_lend(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    slot = cgutils.alloca_once(builder, arguments[0].type)
    builder.store(arguments[0], slot)
    return slot


@infer_getattr
class _Fields(AttributeTemplate):
    key = Lent

    def generic_resolve(self, lent: Lent, name: str) -> Any:
        if name not in lent.whole.fields:
            return None
        field = lent.whole[lent.whole.fields.index(name)]
        return Lent(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(Lent)
def _lower_field(context: Any, builder: Any, lent: Lent, address: Any, name: str) -> Any:
    index = lent.whole.fields.index(name)
    field = cgutils.gep_inbounds(builder, address, 0, index)
    if isinstance(lent.whole[index], types.BaseNamedTuple):
        return field
    return impl_ret_borrowed(context, builder, lent.whole[index], builder.load(field))


def lent_by_python(kind: type[Value]) -> type[Value]:
    """For a very large named tuple, which an entry then gets as a lent one.

    Numba would first make one value of it, and LLVM takes minutes to take that apart again.
    """

    @typeof_impl.register(kind)
    def _(value: Any, context: Any) -> Lent:
        fields = [typeof_impl(field, context) for field in value]
        return Lent(types.BaseTuple.from_types(fields, kind))

    return kind


@unbox(Lent)
def _from_python(lent: Lent, value: Any, call: Any) -> NativeValue:
    builder = call.builder
    whole = cgutils.alloca_once(builder, call.context.get_value_type(lent.whole))
    fields = list(_unbox_into(whole, lent.whole, value, call))
    failed = cgutils.false_bit
    for _, native in fields:
        failed = builder.or_(failed, native.is_error)

    def release() -> None:
        for kind, native in fields:
            if native.cleanup is not None:
                native.cleanup()
            call.context.nrt.decref(builder, kind, native.value)

    return NativeValue(whole, is_error=failed, cleanup=release)


def _unbox_into(address: Any, kind: Any, value: Any, call: Any) -> Iterator[tuple[Any, Any]]:
    """Yields the type and the native value of each field that is no named tuple."""
    if isinstance(kind, types.BaseNamedTuple):
        for index, field in enumerate(kind):
            place = cgutils.gep_inbounds(call.builder, address, 0, index)
            yield from _unbox_into(place, field, call.pyapi.tuple_getitem(value, index), call)
    else:
        native = call.unbox(kind, value)
        call.builder.store(native.value, address)
        yield kind, native
