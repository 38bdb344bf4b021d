"""A PyTensor graph as JAX code, one operation at a time, so that only what is asked for is traced."""

import contextlib
import functools
import pickle
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bregman_jax._core.inputs import is_concrete
from bregman_jax.interop.pymc.operations import is_number, kind_of, own_version

Getter = Callable[[Any], Any]
_NOT_STATIC = jax.errors.JAXTypeError, jax.errors.JAXIndexError


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """PyTensor would compile C code to fold constants, and both libraries warn of things that are expected here."""
    import pytensor

    with pytensor.config.change_flags(cxx=""), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


@functools.cache
def _converter() -> Any:
    """Importing it sets JAX's precision for the whole process, which is not ours to change."""
    with ThreadPoolExecutor(1) as pool:  # another thread is outside any `jax.enable_x64` block
        before = pool.submit(jax.config.read, "jax_enable_x64").result()
    from pytensor.link.jax.dispatch import jax_funcify

    jax.config.update("jax_enable_x64", before)
    return jax_funcify


def _is_elementwise(variable: Any) -> bool:
    return variable.owner is not None and type(variable.owner.op).__name__ == "Elemwise"


def _check_indices(node: Any, arguments: list[Any], owner: str) -> None:
    """JAX would take the nearest entry for one that does not exist."""
    name = type(node.op).__name__
    first = 2 if "IncSubtensor" in name else 1 if "Subtensor" in name else len(node.inputs)
    if (indices := node.inputs[first:]) and all(map(is_number, indices)):
        arrays = [np.zeros(np.shape(x), each.dtype) for x, each in zip(arguments[:first], node.inputs, strict=False)]
        try:
            node.op.perform(node, [*arrays, *(each.data for each in indices)], [[None]])
        except IndexError as error:
            raise ValueError(f"{owner!r} reads an entry that does not exist: {error}.") from error


def _for_jax(x: Any) -> Any:
    if hasattr(x, "tocoo"):
        from jax.experimental.sparse import BCOO

        return BCOO.from_scipy_sparse(x)
    return jnp.asarray(x) if isinstance(x, np.ndarray) else x


def _call(function: Any, arguments: list[Any]) -> Any:
    """A constant must be JAX's to take a traced index, but NumPy's to serve as a mask, a width or a count."""
    with contextlib.suppress(*_NOT_STATIC):
        return function(*map(_for_jax, arguments))
    return function(*map(_for_jax, arguments[:1]), *arguments[1:])


def _refusals(log_probs: list[Any]) -> set[Any]:
    """The switches whose constant branch makes the whole density zero, so that no derivative matters there."""
    found, seen, stack = set(), set(), [each.owner for each in log_probs]
    while stack:
        if (node := stack.pop()) is None or node in seen or kind_of(node) not in ("Switch", "Add", "DimShuffle"):
            continue
        seen.add(node)
        if kind_of(node) == "Switch" and any(is_number(x) and np.all(x.data == -np.inf) for x in node.inputs[1:]):
            found.add(node)
        stack += [each.owner for each in node.inputs]
    return found


def is_random(node: Any) -> bool:
    from pytensor.tensor.random.type import RandomType

    return any(isinstance(each.type, RandomType) for each in node.inputs)


def nodes_for(outputs: list[Any], known: Any = ()) -> list[Any]:
    """Those that compute these variables, each after its inputs."""
    order, seen, stack = [], set(), [(each, False) for each in reversed(outputs)]
    while stack:
        variable, is_ready = stack.pop()
        if is_ready:
            order.append(variable.owner)
        elif variable.owner is not None and variable not in known and variable.owner not in seen:
            seen.add(variable.owner)
            stack += [(variable, True), *((each, False) for each in reversed(variable.owner.inputs))]
    return order


class HoldsVariables:
    """PyMC's variables carry local functions, which only cloudpickle can store."""

    def __getstate__(self) -> bytes:
        import cloudpickle

        return cloudpickle.dumps({name: {} if name == "_functions" else x for name, x in vars(self).items()})

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))


class Graph(HoldsVariables):
    """Some outputs, simplified and stabilised together, as functions of named inputs."""

    def __init__(self, inputs: dict[Any, Any], outputs: dict[tuple[str, Any], Any], fixed: dict[Any, Any]) -> None:
        """An output's key is the name of its variable, and then anything. `fixed` replaces variables first."""
        from pytensor.compile.mode import get_mode
        from pytensor.graph import FunctionGraph, clone_replace
        from pytensor.tensor.rewriting.basic import topo_unconditional_constant_folding

        _converter()
        with quietly():
            replaced = clone_replace(list(outputs.values()), fixed)
            graph = FunctionGraph(outputs=replaced, clone=True, copy_inputs=False)
            mode = get_mode("JAX").including("local_check_parameter_to_ninf_switch").excluding("fusion")
            mode.optimizer.rewrite(graph)
            topo_unconditional_constant_folding.rewrite(graph)
        self._inputs, self._outputs = inputs, dict(zip(outputs, graph.outputs, strict=True))
        self._refusals = _refusals([each for key, each in self._outputs.items() if key[1] == "log_prob"])
        self._functions: dict[Any, Any] = {}

    def _function(self, node: Any, owner: str) -> Any:
        if is_random(node):
            raise ValueError(
                f"{owner!r} uses random numbers ({node.op}) that are no variable of the model, as a minibatch does. "
                "Exact sampling needs a fixed density."
            )
        if node not in self._functions:
            try:
                self._functions[node] = own_version(node) or _converter()(node.op, node=node, storage_map={})
            except NotImplementedError as error:
                raise ValueError(
                    f"{owner!r} needs the operation {kind_of(node)}, which has no JAX version. Write it with other "
                    "operations, or register one with pytensor.link.jax.dispatch.jax_funcify."
                ) from error
        return self._functions[node]

    def _apply(self, node: Any, get: Getter, owner: str) -> list[Any]:
        if kind_of(node) in ("Switch", "IfElse") and len(node.inputs) == 3 and node not in self._refusals:
            condition, *branches = node.inputs
            flag, shared = jnp.asarray(get(condition), bool), {x for n in nodes_for([condition]) for x in n.outputs}
            arguments = [
                flag,
                *(self._branch(x, f, get, shared, owner) for x, f in zip(branches, (flag, ~flag), strict=True)),
            ]
        else:
            arguments = list(map(get, node.inputs))
        _check_indices(node, arguments, owner)
        try:
            found = _call(self._function(node, owner), arguments)
        except _NOT_STATIC as error:
            raise ValueError(
                f"{owner!r} needs the operation {kind_of(node)} with a size or a mask that depends on a variable, "
                "which has no JAX version. Keep the sizes fixed, and choose entries with pm.math.switch."
            ) from error
        found = list(found) if len(node.outputs) > 1 else [found]
        kinds = (getattr(each.type, "dtype", "") for each in node.outputs)
        return [jnp.asarray(x, float) if kind.startswith("float") else x for x, kind in zip(found, kinds, strict=True)]

    def _branch(self, root: Any, is_taken: jax.Array, get: Getter, shared: set[Any], owner: str) -> Any:
        """Its value, with no derivative where it is not taken. JAX would pass on any NaN from there."""

        @functools.cache
        def value(variable: Any) -> Any:
            if _is_elementwise(variable) and variable not in shared:
                return self._apply(variable.owner, value, owner)[variable.index]
            x = get(variable)
            return x if is_concrete(x) or x.dtype.kind != "f" else jnp.where(is_taken, x, jax.lax.stop_gradient(x))

        return value(root)

    def at(self, inputs: dict[Any, Any]) -> Getter:
        """A function from an output's key to its value, which is in NumPy if it is constant."""
        known = {self._inputs[name]: jnp.asarray(x) for name, x in inputs.items()}

        def get(variable: Any) -> Any:
            if variable in known:
                return known[variable]
            data = getattr(variable, "data", None)
            return data.item() if isinstance(data, np.ndarray | np.generic) and not data.ndim else data

        def output(key: tuple[str, Any]) -> Any:
            with quietly():
                for node in nodes_for([self._outputs[key]], known):
                    known.update(zip(node.outputs, self._apply(node, get, key[0]), strict=True))
            return get(self._outputs[key])

        return output
