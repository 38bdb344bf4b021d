"""The PyTensor expressions of a PyMC model, in its constrained coordinates and with its data as they are now."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from bregman_jax.interop.pymc.graph import Graph, is_random, nodes_for
from bregman_jax.interop.pymc.variables import Outline, parameters_of, support_of, transform_of


def _roots(outputs: list[Any], known: Any = ()) -> list[Any]:
    """The variables that these are computed from, in a fixed order."""
    used = (*outputs, *(each for node in nodes_for(outputs, known) for each in node.inputs))
    return list(dict.fromkeys(each for each in used if each.owner is None or each in known))


def _refuse_atoms(rv: Any) -> None:
    if not rv.dtype.startswith("float"):
        raise ValueError(
            f"The variable {rv.name!r} is discrete, and only continuous ones can be sampled. Sum it out, as "
            "pm.Mixture and pymc_extras.marginalize do."
        )
    if type(rv.owner.op).__name__ in ("CensoredRV", "DiracDeltaRV"):
        raise ValueError(
            f"The variable {rv.name!r} is not observed, and gives single values a probability of their own. Sample "
            "an uncensored variable, and clip it in a pm.Deterministic."
        )


def _shapes_of(rvs: list[Any]) -> list[tuple[int, ...]]:
    import pytensor
    from pytensor.compile.mode import Mode
    from pytensor.graph.rewriting.db import RewriteDatabaseQuery

    unknown = [rv for rv in rvs if None in rv.type.shape]
    mode = Mode("py", RewriteDatabaseQuery(include=["fast_compile", "ShapeOpt", "canonicalize"]))
    found = pytensor.function([], [rv.shape for rv in unknown], mode=mode)() if unknown else []
    return [tuple(map(int, found[unknown.index(rv)])) if rv in unknown else rv.type.shape for rv in rvs]


def _without_own_checks(log_prob: Any, value: Any) -> Any:
    """A transform keeps the value in its support, while a check such as that of a zero sum fails by rounding."""
    while log_prob.owner is not None and type(log_prob.owner.op).__name__ == "CheckParameterValue":
        if value not in _roots(log_prob.owner.inputs[1:]):
            break
        log_prob = log_prob.owner.inputs[0]
    return log_prob


class Expressions:
    def __init__(self, model: Any) -> None:
        import pytensor.tensor as pt
        from pytensor.tensor.sharedvar import TensorSharedVariable

        for rv in model.free_RVs:
            _refuse_atoms(rv)
        self._free, self._observed = ({rv.name: rv for rv in some} for some in (model.free_RVs, model.observed_RVs))
        self._potentials = {each.name: each for each in model.potentials}
        self.deterministics = {each.name: each for each in model.deterministics}
        self._transforms = {name: transform_of(model, rv) for name, rv in self._free.items()}
        self._values = {rv: rv.type(name=name) for name, rv in self._free.items()}
        self._values |= {rv: model.rvs_to_values[rv] for rv in self._observed.values()}

        self.shapes = dict(zip(self._free, _shapes_of(list(self._free.values())), strict=True))
        self._inputs = {n: pt.TensorType(rv.dtype, self.shapes[n])(n) for n, rv in self._free.items()}
        everything = [*self._values, *self._values.values(), *model.potentials, *model.deterministics]
        self._sources = _roots([*everything, *model.data_vars])
        shared = [each for each in self._sources if isinstance(each, TensorSharedVariable)]
        self._data = {each: pt.constant(each.get_value(), dtype=each.dtype) for each in shared}
        self._fixed = self._data | {self._values[rv]: self._inputs[name] for name, rv in self._free.items()}
        data = (each for each in model.data_vars if each not in self._values.values())
        self.named_data = {each.name: np.array(self._data.get(each, each).data) for each in data}
        given = {rv.name: model.rvs_to_initial_values.get(rv) for rv in model.free_RVs}
        self.initial_values = {n: np.array(x) for n, x in given.items() if np.asarray(x).dtype.kind in "iuf"}

    def numbers(self) -> list[np.ndarray]:
        """The arrays of data that the model reads."""
        arrays = (getattr(self._data.get(each, each), "data", None) for each in self._sources)
        return [each for each in arrays if isinstance(each, np.ndarray) and each.size > 1 and each.dtype.kind == "f"]

    def _graph(self, inputs: dict[Any, Any], outputs: dict[tuple[str, Any], Any]) -> Graph:
        import pytensor.tensor as pt
        from pymc.logprob.utils import replace_rvs_by_values

        found = replace_rvs_by_values(list(map(pt.as_tensor, outputs.values())), rvs_to_values=self._values)
        return Graph(self._inputs | inputs, dict(zip(outputs, found, strict=True)), self._fixed)

    def behind_support(self, name: str) -> set[str]:
        """The free variables on which its support depends."""
        rv, transform = self._free[name], self._transforms[name]
        roots = _roots([transform.forward(rv.type(), *rv.owner.inputs)], self._values) if transform else ()
        return {other for other, each in self._free.items() if each in roots}

    def _inputs_of(self, rv: Any) -> list[Any]:
        """The arrays that it reads. A distribution among them, such as a mixture's component, stands for its own."""
        from pytensor.tensor import TensorVariable

        found: list[Any] = []
        for each in (x for x in rv.owner.inputs if isinstance(x, TensorVariable)):
            is_distribution = any(map(is_random, nodes_for([each], self._values)))
            found += self._inputs_of(each) if is_distribution else [each]
        return found

    def density(self) -> tuple[dict[str, Outline], Graph]:
        """The graph has each term's "log_prob" and parts, and the "value" of data and deterministic variables."""
        from pymc.logprob.basic import transformed_conditional_logp

        rvs = self._free | self._observed
        terms = transformed_conditional_logp(list(rvs.values()), rvs_to_values=self._values, rvs_to_transforms={})
        outputs: dict[tuple[str, Any], Any] = {(name, "value"): each for name, each in self.deterministics.items()}
        outlines = {}
        for (name, rv), log_prob in zip(rvs.items(), terms, strict=True):
            is_observed, support, is_moved = name in self._observed, None, False
            operation, parameters = parameters_of(rv, is_observed)
            parts = {"parameters": parameters, "inputs": self._inputs_of(rv)}
            if is_observed:
                outputs[name, "value"] = self._values[rv]
            else:
                support, parts["bounds"] = support_of(rv, self._transforms[name])
            if not is_observed and support is None:
                log_prob, is_moved = _without_own_checks(log_prob, self._values[rv]), bool(self.behind_support(name))
            outputs[name, "log_prob"] = log_prob
            outputs |= {(name, (part, n)): x for part, some in parts.items() for n, x in enumerate(some)}
            counts = {part: len(some) for part, some in parts.items()}
            outlines[name] = Outline(operation, support, counts, is_observed, is_moved)
        for name, term in self._potentials.items():
            outputs[name, "log_prob"] = outputs[name, ("inputs", 0)] = term
            outlines[name] = Outline("", None, {"inputs": 1}, False, False)
        return outlines, self._graph({}, outputs)

    def transforms(self, names: list[str]) -> Graph:
        """It has each one's "dual" point, and from an input (name, "dual"), its "value" and "log_det"."""
        inputs, outputs = {}, {}
        for name in names:
            rv, transform = self._free[name], self._transforms[name]
            dual = transform.forward(self._values[rv], *rv.owner.inputs) if transform else self._values[rv]
            point = inputs[name, "dual"] = dual.type()
            outputs[name, "dual"] = dual
            outputs[name, "value"] = transform.backward(point, *rv.owner.inputs) if transform else point
            outputs[name, "log_det"] = transform.log_jac_det(point, *rv.owner.inputs) if transform else 0.0
        return self._graph(inputs, outputs)

    def forward_sampler(self) -> tuple[list[str], Callable[..., list[np.ndarray]], Callable[[Any], None]]:
        """The observed variables, a function that draws them from the free ones, and one that seeds it."""
        from pymc import pytensorf
        from pytensor.graph import clone_replace

        given: Any = self._data | {rv: self._inputs[name] for name, rv in self._free.items()}
        outputs = clone_replace(list(self._observed.values()), given)
        options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore", "accept_inplace": True}
        draw = pytensorf.compile(list(self._inputs.values()), outputs, random_seed=0, **options)
        generators = [each.variable for each in draw.maker.inputs if each.update is not None]
        return list(self._observed), draw, functools.partial(pytensorf.reseed_rngs, generators)
