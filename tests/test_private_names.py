"""What jaxipm uses of JAX and CVXPY that neither promises to keep. A failure here says which name has gone.

Add a row when the source comes to use another.
"""

import ast
import importlib
import operator
import re
import types
from pathlib import Path

import cvxpy as cp
import jax
import jax.extend
import pytest
from cvxpy.problems import problem_form

PACKAGE = Path(__file__).parents[1] / "jaxipm"


def _sources():
    return {path.relative_to(PACKAGE.parent).as_posix(): path.read_text() for path in sorted(PACKAGE.rglob("*.py"))}


def _has(module, name):
    try:
        return hasattr(importlib.import_module(module), name) or bool(importlib.import_module(f"{module}.{name}"))
    except ImportError:
        return False


def _missing_imports(library, sources):
    """An import inside a `try` has its own fallback."""
    return [
        f"{path} imports {alias.name} from {node.module}"
        for path, source in sources.items()
        for node in ast.parse(source).body
        if isinstance(node, ast.ImportFrom) and not node.level and node.module.split(".")[0] == library
        for alias in node.names
        if not _has(node.module, alias.name)
    ]


@pytest.mark.parametrize("library", [jax, cp], ids=lambda library: library.__name__)
def test_every_import_resolves(library):
    name = library.__name__
    assert len(_missing_imports(name, {"absent.py": f"from {name} import absent\nfrom {name}.absent import x"})) == 2
    missing = _missing_imports(name, _sources())
    assert not missing, f"{name} {library.__version__} lacks what jaxipm needs: {'; '.join(missing)}."


def _lowering_context():
    seen, primitive = [], jax.extend.core.Primitive("probe")
    primitive.def_abstract_eval(lambda x: x)
    jax.interpreters.mlir.register_lowering(primitive, lambda context, x: seen.append(context) or [x])
    jax.jit(primitive.bind).lower(1.0)
    return seen[0]


def _trace():
    seen = []
    jax.make_jaxpr(lambda x: seen.append(jax.extend.core.find_top_trace([x])))(1.0)
    return seen[0]


def _rule_parameters():
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (*primals, *tangents))
    return types.SimpleNamespace(**jax.make_jaxpr(function)(1.0).eqns[0].params)


def _problem():
    x, floor = cp.Variable(), cp.Parameter(value=1.0)
    return cp.Problem(cp.Minimize(x**2), [x >= floor])


# How to get an object, and the attributes that the source reads from it.
USED = {
    "jax.core": (lambda: jax.core, "Tracer eval_context"),
    "jax.interpreters.ad": (
        lambda: jax.interpreters.ad,
        "Zero is_undefined_primal primitive_jvps primitive_transposes zeros_like_aval",
    ),
    "jax.interpreters.batching": (lambda: jax.interpreters.batching, "fancy_primitive_batchers"),
    "jax.interpreters.mlir": (lambda: jax.interpreters.mlir, "lower_fun register_lowering"),
    "a lowering's context": (_lowering_context, "module_context.lowering_parameters.for_export dim_var_values replace"),
    "jax.extend.core": (lambda: jax.extend.core, "Jaxpr Literal jaxpr_as_fun"),
    "a JAX trace": (_trace, "frame.debug_info.traced_for parent_trace"),
    "a custom_jvp's equation": (
        _rule_parameters,
        "call_jaxpr jvp_jaxpr_fun.debug_info.func_src_info num_consts symbolic_zeros",
    ),
    "a JAX array": (lambda: jax.numpy.zeros(1), "aval committed weak_type"),
    "a JAX type": (lambda: jax.typeof(1.0), "manual_axis_type.varying sharding.mesh to_tangent_aval"),
    "jax.config": (lambda: jax.config, "jax_enable_x64 jax_default_device"),
    "a CVXPY parameter": (cp.Parameter, "_value"),
    "a CVXPY problem's form": (lambda: problem_form.ProblemForm(_problem()), "_problem cones is_mixed_integer"),
    "a CVXPY power": (lambda: _problem().objective.expr, "p_used"),
    "CVXPY's canonical program": (
        lambda: _problem().get_problem_data("CLARABEL")[0]["param_prob"],
        "A P q x cone_dims constr_size constraints formatted id_to_var param_id_to_col total_param_size var_id_to_col",
    ),
    "CVXPY's chain": (lambda: _problem().get_problem_data("CLARABEL")[1], "compose_var_id_map reductions"),
    "a CVXPY reduction": (lambda: _problem().get_problem_data("CLARABEL")[1].reductions[0], "param_id_map invert"),
}


@pytest.mark.parametrize("owner", USED)
def test_every_attribute_is_there(owner):
    make, names = USED[owner]
    found, sources = make(), _sources()
    for name in names.split():
        users = [path for path, source in sources.items() if re.search(rf"\b{name.split('.')[-1]}\b", source)]
        assert users, f"jaxipm no longer uses `{name}`: remove it here."
        try:
            operator.attrgetter(name)(found)
        except AttributeError:
            versions = f"jax {jax.__version__} and cvxpy {cp.__version__}"
            pytest.fail(f"Under {versions}, {owner} has no `{name}`. See {', '.join(users[:3])}.", pytrace=False)
