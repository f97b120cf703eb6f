"""What the package assumes of torch's private interfaces, and what it does when a release of torch breaks that."""

import ast
import contextlib
import functools
import importlib.util
import math
import operator
import re
import subprocess
import sys
import warnings
import weakref
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch import distributions, nn
from torch.autograd import forward_ad
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint

import tamed_torch as tt
from tamed_torch.engines import choice
from tamed_torch.support import torch_internals as internals

aten = torch.ops.aten


class FunctionLog(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.calls.append(func)
        return func(*args, **kwargs or {})


class DispatchLog(internals.DispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.calls.append(func)
        return func(*args, **kwargs or {})


# Assumptions


def test_this_torch_has_no_problem_whatever_modes_the_first_caller_is_in():
    def probe(x):
        assert internals.problem.__wrapped__() is None
        return x

    x, draws = torch.ones(2), torch.get_rng_state()
    with torch.inference_mode(), torch.device("meta"), DispatchLog():
        torch.vmap(probe)(x)
    torch.func.grad(probe)(x[0])
    assert torch.equal(draws, torch.get_rng_state())


@pytest.mark.parametrize(
    ("log", "without"),
    [(FunctionLog, internals.without_function_modes), (DispatchLog, internals.without_dispatch_modes)],
)
def test_a_disabled_mode_sees_no_call(log, without):
    x = torch.ones(2)
    with log() as mode:
        with without():
            x.sin()
        x.cos()
    assert [each.__name__.partition(".")[0] for each in mode.calls] == ["cos"]


def test_function_modes_are_listed_from_the_outermost_and_can_be_popped():
    with FunctionLog() as outer, FunctionLog() as inner:
        assert (internals.function_modes(), internals.count_function_modes()) == ([outer, inner], 2)
        with internals.top_function_mode_popped():
            assert internals.function_modes() == [outer]
    assert internals.count_function_modes() == 0


def test_a_function_mode_can_be_slipped_beneath_another_and_taken_out():
    middle = FunctionLog()
    with FunctionLog() as outer, FunctionLog() as inner:
        internals.insert_function_mode(middle, 1)
        assert internals.function_modes() == [outer, middle, inner]
        internals.remove_function_mode(middle)
        assert internals.function_modes() == [outer, inner]


def test_dispatch_modes_are_counted_and_can_be_popped():
    with DispatchLog() as outer, DispatchLog() as inner:
        assert (internals.top_dispatch_mode(), internals.count_dispatch_modes()) == (inner, 2)
        with internals.top_dispatch_mode_popped():
            assert internals.top_dispatch_mode() is outer
        with internals.all_dispatch_modes_popped():
            assert internals.count_dispatch_modes() == 0


def test_torch_leaves_our_dispatch_modes_unwrapped():
    assert not hasattr(DispatchLog.__torch_dispatch__, "__wrapped__")


def test_transforms_and_their_wrappers_are_seen():
    def inside(x):
        assert internals.are_transforms_active()
        assert internals.is_wrapped(x)
        assert internals.is_wrapped(torch.ones(1))
        with internals.without_transforms():
            assert not internals.is_wrapped(torch.ones(1))
        return x

    torch.func.grad(inside)(torch.ones(()))
    assert not internals.are_transforms_active()


def test_a_leaf_can_be_made_inside_a_transform_once_that_is_allowed():
    outside = torch.ones(1)

    def inside(x):
        assert not internals.may_set_requires_grad()
        internals.allow_setting_requires_grad(True)
        try:
            assert outside.detach().requires_grad_().requires_grad
        finally:
            internals.allow_setting_requires_grad(False)
        return x

    torch.vmap(inside)(torch.ones(2))


def test_the_older_vmap_is_seen_in_a_vectorised_jacobian():
    seen = []

    def function(x):
        y = 2 * x
        y.register_hook(
            lambda gradient: seen.append(internals.is_legacy_batched(gradient) or internals.is_wrapped(gradient))
        )
        return y

    torch.autograd.functional.jacobian(function, torch.ones(2), vectorize=True)
    assert seen == [True]


def test_only_vmaps_with_different_randomness_are_listed_and_their_copies_can_be_numbered():
    def inside(_):
        ((level, size),) = internals.independent_vmaps()
        return internals.add_batch_axis(torch.arange(size), 0, level)

    numbers = torch.vmap(torch.vmap(inside, randomness="same"), randomness="different")(torch.ones(3, 2))
    assert numbers.tolist() == [[0, 0], [1, 1], [2, 2]]


def test_the_level_of_forward_derivatives_is_negative_outside_them():
    with forward_ad.dual_level():
        assert internals.forward_ad_level() >= 0
    assert internals.forward_ad_level() < 0


def test_a_version_counts_writes_through_any_view():
    x = torch.zeros(2)
    before = internals.version(x)
    x.sin()
    assert internals.version(x) == before
    x[:1].detach().add_(0)
    assert internals.version(x) > before


def test_zero_tensors_and_fake_tensors_are_recognised():
    assert internals.is_zero_tensor(torch._efficientzerotensor(2))
    assert not internals.is_zero_tensor(torch.zeros(2))
    with torch._subclasses.FakeTensorMode():
        assert isinstance(torch.ones(2), internals.FakeTensor)


def test_lists_of_tensors_are_copied_and_zeroed_in_place():
    targets = [torch.ones(1), torch.ones(2, dtype=torch.int64)]
    internals.copy_each(targets, [2 * each for each in targets])
    assert [each.tolist() for each in targets] == [[2], [2, 2]]
    internals.zero_each(targets)
    assert not any(each.any() for each in targets)


def test_views_share_an_address_and_a_pinned_address_is_not_used_again():
    def address(tensor):
        return internals.storage_address(tensor.untyped_storage())

    x = torch.ones(4)
    first, pin = address(x), internals.pin_storage(x.untyped_storage())
    assert address(x[1:]) == first
    del x
    assert first not in [address(torch.ones(4)) for _ in range(100)]
    internals.unpin_storage(pin)


def test_the_parts_of_an_uncoalesced_sparse_tensor_can_be_read():
    x = torch.sparse_coo_tensor([[0, 0]], [1.0, 2.0], (2,), check_invariants=True)
    assert (internals.coo_indices(x).tolist(), internals.coo_values(x).tolist()) == ([[0, 0]], [1, 2])


def test_autocast_is_seen():
    with torch.autocast("cpu"):
        assert internals.is_any_autocast_enabled()
    assert not internals.is_any_autocast_enabled()


def test_a_schema_gives_names_defaults_and_writes():
    target, _, alpha = internals.schema(aten.add_.Tensor).arguments
    assert (alpha.name, alpha.default_value, alpha.kwarg_only, str(alpha.type)) == ("alpha", 1, True, "number")
    assert target.alias_info.is_write
    assert internals.schema(aten.add_.Tensor).is_mutable
    assert not internals.schema(aten.add.Tensor).is_mutable


def test_decompositions_are_found_by_overload_and_composite_operations_by_their_key():
    x = torch.linspace(-2, 2, 5)
    torch.testing.assert_close(internals.decompositions[aten.silu.default](x), x * x.sigmoid())
    assert aten.matmul.default.has_kernel_for_dispatch_key(internals.COMPOSITE_KEY)
    assert not aten.mm.default.has_kernel_for_dispatch_key(internals.COMPOSITE_KEY)


def test_with_the_layer_kernels_off_attention_is_made_of_simple_operations():
    x = torch.ones(1, 1, 2, 4)
    with contextlib.ExitStack() as stack:
        for is_enabled, enable in internals.LAYER_KERNEL_SWITCHES:
            stack.callback(enable, is_enabled())
            enable(False)
            assert not is_enabled()
        with DispatchLog() as log:
            nn.functional.scaled_dot_product_attention(x, x, x)
    assert aten.bmm.default in log.calls


def test_autograd_numbers_its_nodes_in_order():
    old = torch.ones(1, requires_grad=True).sin()
    first = internals.next_node_number()
    new = old.cos()
    assert (
        internals.node_number(old.grad_fn) < first <= internals.node_number(new.grad_fn) < internals.next_node_number()
    )


@pytest.mark.parametrize("retain", [False, True])
def test_a_backward_pass_is_seen_and_says_whether_it_keeps_its_graph(retain):
    x, seen = torch.ones((), requires_grad=True), []
    x.register_hook(lambda _: seen.append((internals.in_backward_pass(), internals.backward_keeps_graph())))
    x.sin().backward(retain_graph=retain)
    assert seen == [(True, retain)]
    assert not internals.in_backward_pass()


def test_a_checkpoint_saves_through_hooks():
    assert checkpoint(lambda _: internals.saves_through_hooks(), torch.ones(1), use_reentrant=False)
    assert not internals.saves_through_hooks()


def test_a_node_shows_its_saved_operands():
    x, factor = torch.ones(1, requires_grad=True), torch.tensor([3.0])
    assert internals.saved_operand((factor * x).grad_fn, 0) == 3
    assert internals.saved_operand((x * factor).grad_fn, 1) == 3
    assert math.isnan(internals.saved_operand((-x).grad_fn, 0))


@pytest.mark.parametrize("sparse", [False, True])
def test_a_node_shows_whether_its_gradient_is_sparse(sparse):
    table, rows = torch.ones(3, 1, requires_grad=True), torch.tensor([[0]])
    assert internals.has_sparse_gradient(nn.functional.embedding(rows, table, sparse=sparse).grad_fn) == sparse
    assert internals.has_sparse_gradient(table.gather(0, rows, sparse_grad=sparse).grad_fn) == sparse


def test_compiled_things_keep_their_originals_and_a_disabled_function_is_not_traced():
    def function(x):
        return x + internals.disable_compiler(lambda: torch.compiler.is_dynamo_compiling())()

    layer, compiled = nn.Tanh(), torch.compile(function, backend="eager")
    assert vars(torch.compile(layer, backend="eager"))[internals.SUBMODULES][internals.ORIGINAL_MODULE] is layer
    assert getattr(compiled, internals.ORIGINAL_FUNCTION) is function
    assert compiled(torch.zeros(())) == 0
    assert internals.COMPILER_MODULE in sys.modules


def test_a_module_keeps_its_parts_and_hooks_in_the_named_tables():
    module = nn.BatchNorm1d(1)
    module.child = nn.Tanh()
    for kind in ("forward_pre", "forward", "full_backward_pre", "full_backward"):
        getattr(module, f"register_{kind}_hook")(print)
    assert [next(iter(vars(module)[name])) for name in internals.MODULE_TABLES] == ["weight", "running_mean", "child"]
    assert [len(vars(module)[name]) for name in (*internals.FORWARD_HOOKS, *internals.BACKWARD_HOOKS)] == [1] * 4


@pytest.mark.parametrize("kind", ["forward_pre", "forward", "full_backward_pre", "full_backward"])
def test_global_hooks_are_found(kind):
    names = internals.FORWARD_HOOKS if "forward" in kind else internals.BACKWARD_HOOKS
    register = getattr(nn.modules.module, f"register_module_{kind}_hook")
    with mock.patch.object(nn.modules.module, "_global_is_full_backward_hook", None), register(print):
        assert any(print in table.values() for table in internals.global_hooks(names))


def test_a_lazy_module_has_its_hook_until_its_first_call():
    layer = nn.LazyLinear(1)
    assert internals.LAZY_HOOK in vars(layer)
    layer(torch.ones(1))
    assert internals.LAZY_HOOK not in vars(layer)


def test_extra_state_has_its_key():
    class Noted(nn.Module):
        def get_extra_state(self):
            return "note"

    assert Noted().state_dict() == {internals.EXTRA_STATE: "note"}


def test_dropout_and_batch_norm_are_the_layers_with_a_training_mode():
    layers = nn.Dropout(), nn.AlphaDropout(), nn.BatchNorm2d(1), nn.LayerNorm(1)
    assert [isinstance(layer, internals.LAYERS_WITH_A_TRAINING_MODE) for layer in layers] == [True, True, True, False]


def test_the_cache_of_parametrizations_is_seen_only_inside_its_context():
    layer = parametrize.register_parametrization(nn.Linear(1, 1), "weight", nn.Tanh())
    with parametrize.cached():
        weight = layer.weight
        assert [each is weight for each in internals.parametrize_cache().values()] == [True]
    assert internals.parametrize_cache() is None


def test_a_nested_module_is_told_of_a_conversion():
    class Told(internals.ConvertibleModule):
        def before_conversion(self, convert):
            self.dtype = convert(torch.ones(1)).dtype

    assert nn.Sequential(Told()).double()[0].dtype == torch.float64


def test_distributions_keep_their_parts_under_the_named_attributes():
    factor, logits, transform = 2 * torch.eye(2), torch.zeros(2), distributions.ExpTransform()
    normal, inverse = distributions.MultivariateNormal(logits, scale_tril=factor, validate_args=False), transform.inv
    assert vars(normal)[internals.VALIDATE_ARGS] is False
    assert internals.default_validation() is getattr(distributions.Distribution, internals.VALIDATE_ARGS)
    assert vars(normal)[internals.SCALE_FACTOR] is factor
    assert vars(distributions.Bernoulli(logits=logits))[internals.GIVEN_PARAMETER] is logits
    assert vars(transform)[internals.CACHED_INVERSE] in (inverse, *weakref.getweakrefs(inverse))
    assert internals.VALIDATE_SAMPLE in distributions.Normal.log_prob.__code__.co_names


def test_our_forms_of_two_private_methods_of_distributions_match_torch():
    base, x = distributions.Normal(torch.zeros(2), 1), torch.tensor([0.5, 1.0])
    flipped = distributions.TransformedDistribution(base, distributions.AffineTransform(0, -1))
    torch.testing.assert_close(internals.monotonize_cdf(flipped, base.cdf(-x)), flipped.cdf(x))
    mixture = distributions.MixtureSameFamily(distributions.Categorical(torch.ones(2)), base)
    terms = base.log_prob(internals.pad_for_components(mixture, x))
    torch.testing.assert_close(terms.logsumexp(-1) - math.log(2), mixture.log_prob(x))


def test_the_default_store_is_that_of_the_default_group():
    store = torch.distributed.HashStore()
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        internals.default_store().set("key", "value")
        assert internals.default_store().get("key") == b"value"
    finally:
        torch.distributed.destroy_process_group()


@pytest.mark.parametrize(
    ("fault", "blames_inference", "blames_graph"),
    [
        (lambda frozen, leaf: frozen * leaf, True, True),
        (lambda frozen, leaf: frozen.requires_grad_(), True, True),
        (lambda frozen, leaf: torch.autograd.grad(leaf.detach(), leaf), False, True),
        (lambda frozen, leaf: torch.autograd.grad(2 * leaf, torch.ones(1)), False, True),
        (lambda frozen, leaf: leaf @ torch.ones(2), False, False),
    ],
)
def test_the_text_of_an_error_tells_its_cause(fault, blames_inference, blames_graph):
    with torch.inference_mode():
        frozen = torch.ones(1)
    with pytest.raises(RuntimeError) as raised:
        fault(frozen, torch.ones(1, requires_grad=True))
    assert internals.blames_an_inference_tensor(raised.value) == blames_inference
    assert internals.blames_a_missing_graph(raised.value) == blames_graph


# The fallback. torch itself needs its private names, so they are hidden only from our module, as it looks them up.


def load_without(is_lost):
    """Return a new copy of `torch_internals`, to which torch seems to lack each dotted name that `is_lost`."""
    attrgetter = operator.attrgetter
    spec = importlib.util.spec_from_file_location("copy", internals.__file__)
    module = importlib.util.module_from_spec(spec)

    def names_in(owner):
        is_module = isinstance(owner, nn.Module)
        return {key: each for key, each in vars(owner).items() if not (is_module and is_lost(f"nn.Module.{key}"))}

    def getter(path):
        return lambda owner: attrgetter("gone" if owner is torch and is_lost(path) else path)(owner)

    module.vars = names_in
    with mock.patch.object(operator, "attrgetter", getter):
        spec.loader.exec_module(module)
    return module


def private_names():
    asked = []
    load_without(asked.append)
    tables = (*internals.MODULE_TABLES, *internals.FORWARD_HOOKS, *internals.BACKWARD_HOOKS)
    return sorted({name for name in asked if not name.startswith("nn.Module.")} | {f"nn.Module.{x}" for x in tables})


@pytest.fixture
def install(monkeypatch):
    """Return a function that puts a copy of `torch_internals` in the place of the package's own."""

    def replace(copy):
        new = {
            id(old): vars(copy)[name] for name, old in vars(internals).items() if callable(old) and name in vars(copy)
        }
        for module in [each for name, each in sys.modules.items() if name.startswith("tamed_torch.")]:
            for name, old in list(vars(module).items()):
                if module is internals and not name.startswith("_"):
                    monkeypatch.setattr(module, name, vars(copy)[name])
                elif new.get(id(old), old) is not old:
                    monkeypatch.setattr(module, name, new[id(old)])
        monkeypatch.setattr(choice, "_warned", set())

    return replace


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(1.0, dtype=torch.float64))

    def forward(self, x):
        return -self.rate * x


def solve_and_differentiate(engine="auto"):
    """Check 70 guarded steps of dX = −aX dt, and their gradient in a, against Euler's closed form."""
    sde = tt.TamedEulerSDE(Decay(), sigma=0.0, dt=0.01, taming="adaptive", scheme="euler", engine=engine)
    end = sde(torch.ones(2, 1, dtype=torch.float64), 70, seed=0).mean()
    (gradient,) = torch.autograd.grad(end, sde.drift.rate)
    assert (end.item(), gradient.item()) == pytest.approx((0.99**70, -0.7 * 0.99**69))


@pytest.mark.parametrize("name", private_names())
def test_the_loss_of_any_private_name_gives_the_right_answer_and_one_warning(name, install, kernel_steps):
    install(load_without(lambda path: path == name))
    with pytest.warns(tt.FallbackWarning) as caught:
        solve_and_differentiate()
    (message,) = [str(each.message) for each in caught]
    assert f"torch {torch.__version__} lacks torch.{name};" in message
    assert not kernel_steps


@pytest.mark.parametrize("name", ["version", "node_number", "storage_address", "schema"])
def test_a_changed_interface_is_caught_by_its_probe(name, install, kernel_steps):
    copy = load_without(lambda path: False)
    setattr(copy, name, lambda _: -1)
    install(copy)
    with pytest.warns(tt.FallbackWarning, match="has changed torch"):
        solve_and_differentiate()
    assert not kernel_steps


def test_the_fused_engine_refuses_to_run_after_a_loss(install):
    install(load_without(lambda path: path == "_foreach_copy_"))
    with pytest.raises(tt.FusionError, match=r"lacks torch\._foreach_copy_"):
        solve_and_differentiate("fused")


def test_copies_of_a_vmap_never_share_their_noise_after_a_loss(install):
    install(load_without(lambda path: path.endswith("get_interpreter_stack")))
    sde = tt.TamedEulerSDE(torch.neg, sigma=1.0, dt=0.01)
    with warnings.catch_warnings(action="ignore"), pytest.raises(RuntimeError, match="cannot get different noise"):
        torch.vmap(lambda x: sde(x, 3, seed=0), randomness="different")(torch.zeros(2, 1, 1))


def use_every_feature():
    """Check a solve, a gradient, `sample`, `estimate` and `fit` against known answers, with one warning in all."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        solve_and_differentiate()

        def energy(x):  # The support of Exp(1) must be enforced by masking.
            return -distributions.Exponential(1.0).log_prob(x).sum(1)

        draws = tt.sample(energy, init=torch.ones(64, 1), warmup=100, draws=200, method="tmala", seed=0)
        assert draws.values.min() >= 0
        assert draws.values.mean().item() == pytest.approx(1, abs=0.2)
        sde = tt.TamedEulerSDE(torch.neg, sigma=2**0.5, dt=0.05)
        result = tt.estimate(sde, lambda x: x[:, 0] ** 2, torch.zeros(1, 1), tol=0.1, seed=0)
        assert float(result.value) == pytest.approx(1, abs=0.2)
        series = sde.path(torch.zeros(40, 1), 0.05 * torch.arange(100), seed=0).transpose(0, 1)
        model = tt.fit(series, 0.05, drift=Decay().float(), steps=20, seed=0)
        assert model.drift(torch.ones(1, 1)).item() == pytest.approx(-1, abs=0.4)
    assert [each.category for each in caught].count(tt.FallbackWarning) == 1


IMPORT_WITHOUT_ANY = """
import operator, torch, torch._dynamo
attrgetter = operator.attrgetter
operator.attrgetter = lambda *paths: lambda owner: attrgetter(*(["gone"] if owner is torch else paths))(owner)
import tamed_torch
operator.attrgetter = attrgetter
from tests.support.test_torch_internals import use_every_feature
use_every_feature()
"""


def test_the_package_imports_and_works_without_any_of_the_private_names():
    root = Path(__file__).parents[2]
    run = subprocess.run(
        [sys.executable, "-c", IMPORT_WITHOUT_ANY], cwd=root, capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr


# No other file uses a private interface.

# These private names belong to named tuples, ctypes, logging and argparse.
STANDARD_LIBRARY = {
    "_current_frames",
    "_replace",
    "_asdict",
    "_fields",
    "_field_defaults",
    "_make",
    "_type_",
    "_log",
    "_actions",
}


def is_private(name):
    return re.fullmatch(r"_[a-zA-Z]\w*", name) is not None


def names_defined_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield ast.unparse(node).removeprefix("self.").removeprefix("cls.")


@functools.cache
def names_of_torch():
    normal = distributions.MultivariateNormal(torch.zeros(1), torch.eye(1))
    names = {name for owner in (torch.Tensor, nn.Module(), normal) for name in dir(owner)}
    return names | set(re.findall(r'[".](_\w+)"', Path(internals.__file__).read_text(encoding="utf-8")))


def private_uses(tree, ours):
    """Yield the line and the name of each use of a private name that is torch's, or at least is not among `ours`."""
    for node in ast.walk(tree):
        names = []
        if isinstance(node, ast.Import | ast.ImportFrom):
            paths = [f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".") for alias in node.names]
            names = [part for path in paths if path[0] == "torch" for part in path]
        elif isinstance(node, ast.Attribute) and is_private(node.attr):
            owner = ast.unparse(node.value).partition(".")[0]
            is_torchs = owner in ("torch", "nn") or (owner != "self" and node.attr in names_of_torch())
            names = [node.attr] if (is_torchs or node.attr not in ours) and node.attr not in STANDARD_LIBRARY else []
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            is_torchs = node.value in names_of_torch() and not hasattr(aten, node.value)  # Rules name ATen operations.
            names = [node.value] if is_torchs else re.findall(r"^torch\.(_\w+)", node.value)
        yield from ((node.lineno, name) for name in names if is_private(name))


@pytest.mark.parametrize(
    "line",
    [
        "torch._C.DisableTorchFunction()",
        "from torch.overrides import _pop_mode",
        "import torch._dynamo",
        "tensor._version",
        "node._sequence_nr()",
        "self._buffers.items()",
        "getattr(module, '_orig_mod')",
        "vars(module)['_backward_hooks']",
    ],
)
def test_the_scan_finds_each_kind_of_use(line):
    assert list(private_uses(ast.parse(line), {"_version"}))


def test_no_other_source_file_uses_a_private_interface_of_torch():
    package = Path(tt.__file__).parent
    paths = [path for path in package.rglob("*.py") if path != Path(internals.__file__)]
    trees = {path.relative_to(package): ast.parse(path.read_text(encoding="utf-8")) for path in paths}
    ours = {name for tree in trees.values() for name in names_defined_in(tree)}
    uses = [f"{path}:{line}: {name}" for path, tree in trees.items() for line, name in private_uses(tree, ours)]
    assert not uses, "Offer these through support/torch_internals.py:\n" + "\n".join(sorted(uses))
