"""Tables and sparse matrices that keep their own meaning, and also combine with JAX arrays."""

import copy
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.conversion import is_sparse, is_table, library_of

_OPERATORS = ("add", "sub", "mul", "truediv", "pow", "matmul", "lt", "le", "gt", "ge")
_REDUCTIONS = ("mean", "sum", "prod", "min", "max", "cumsum", "std", "var")


def _binary_methods(base: type, names: tuple[str, ...], combine: Callable[..., Any]) -> dict[str, Any]:
    """Operators that leave a JAX operand to `combine(operator, left, right)`, and any other to the base class."""

    def method(name: str, is_reflected: bool) -> Callable[[Any, Any], Any]:
        def apply(self: Any, other: Any) -> Any:
            if not isinstance(other, jax.Array):
                return getattr(base, f"__{'r' * is_reflected}{name}__")(self, other)
            return combine(getattr(operator, name), *((other, self) if is_reflected else (self, other)))

        return apply

    methods = {f"__{name}__": method(name, False) for name in names}
    methods |= {f"__r{name}__": method(name, True) for name in names if hasattr(base, f"__r{name}__")}
    return methods | {"dot": lambda self, other: self @ other}


def _in_common_dtype(operation: Callable[..., Any], left: Any, right: Any) -> Any:
    array = left if isinstance(left, jax.Array) else right
    dtype = array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else None
    return operation(*(side if side is array else jnp.asarray(side.to_numpy(), dtype) for side in (left, right)))


def _pandas_with_jax(table: Any, unlike_numpy: list[str]) -> Any:
    import pandas as pd

    def recording(base: Any, name: str) -> Callable[..., Any]:
        def reduce(self: Any, *args: Any, **options: Any) -> Any:
            is_by_column = self.ndim == 2 and not args and "axis" not in options
            if is_by_column or (name in ("std", "var") and "ddof" not in options):
                unlike_numpy.append(name)
            return getattr(base, name)(self, *args, **options)

        return reduce

    def subclass(base: type, **constructors: Any) -> type:
        methods = _binary_methods(base, _OPERATORS, _in_common_dtype) | {n: recording(base, n) for n in _REDUCTIONS}
        methods |= {name: property(constructor) for name, constructor in constructors.items()}
        return type(base.__name__, (base,), methods | {"__jax_array__": lambda self: jnp.asarray(self.to_numpy())})

    series: type = subclass(pd.Series, _constructor=lambda _: series, _constructor_expanddim=lambda _: frame)
    frame: type = subclass(pd.DataFrame, _constructor=lambda _: frame, _constructor_sliced=lambda _: series)
    return {pd.Series: series, pd.DataFrame: frame}.get(type(table), lambda other: other)(table)


def _sparse_product(operation: Callable[..., Any], left: Any, right: Any) -> jax.Array:
    from jax.experimental.sparse import BCOO

    array, matrix = (left, right) if isinstance(left, jax.Array) else (right, left)
    if array.ndim == 0:
        raise TypeError("A sparse matrix cannot be scaled by a JAX scalar. Scale the product instead: a * (X @ w).")
    entries, dtype = matrix.tocoo(), array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else None
    indices = jnp.asarray(np.column_stack([entries.row, entries.col]), np.int32)
    converted = BCOO((jnp.asarray(entries.data, dtype), indices), shape=matrix.shape)
    return array @ converted if array is left else converted @ array


@functools.cache
def _sparse_subclass(base: Any) -> type:
    from scipy.sparse import spmatrix

    def keeping_the_subclass(name: str) -> Callable[..., Any]:
        return lambda self, *args, **options: _sparse_with_jax(getattr(base, name)(self, *args, **options))

    # For the older matrix classes, * is the matrix product.
    methods = _binary_methods(base, ("matmul", "mul") if issubclass(base, spmatrix) else ("matmul",), _sparse_product)
    methods |= {name: keeping_the_subclass(name) for name in ("transpose", "tocsr", "tocsc")}
    return type(base.__name__, (base,), methods)


def _sparse_with_jax(matrix: Any) -> Any:
    if is_sparse(matrix):
        matrix = copy.copy(matrix)
        matrix.__class__ = _sparse_subclass(matrix.__class__)
    return matrix


def call_with_containers(call: Callable[[list[Any]], Any], leaves: list[Any], name: str) -> Any:
    """Return `call(leaves)`. A function that can use its tables only as arrays is given arrays."""
    leaves = [_sparse_with_jax(leaf) for leaf in leaves]
    if not any(map(is_table, leaves)):
        return call(leaves)
    unlike_numpy: list[str] = []
    try:
        is_pandas = [is_table(leaf) and library_of(leaf) == "pandas" for leaf in leaves]
        return call(
            [_pandas_with_jax(x, unlike_numpy) if flag else x for x, flag in zip(leaves, is_pandas, strict=True)]
        )
    except Exception as error:  # each library has its own way of refusing array syntax
        if unlike_numpy:
            raise TypeError(
                f"{name} fails on its pandas data, and cannot be given arrays instead, since it calls "
                f".{unlike_numpy[0]}(), which means something else for them. Convert the data with .to_numpy()."
            ) from error
        arrays = [np.asarray(leaf) if is_table(leaf) else None for leaf in leaves]
        is_numeric = [array is not None and array.dtype.kind in "biufc" for array in arrays]
        return call([jnp.asarray(a) if flag else x for x, a, flag in zip(leaves, arrays, is_numeric, strict=True)])
