import os
import tempfile

# The tests' own workers fill the cores, and idle BLAS threads would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import HealthCheck, settings
from scipy.stats import norm

import mppca_jax as mj
from mppca_jax.compilation import make_room
from mppca_jax.tracing import as_of

os.environ["MPLBACKEND"] = "agg"
# Most of the time goes to compiling, so the workers and their subprocesses share a cache.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="mppca_jax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ.setdefault(
    "MPPCA_JAX_CACHE", os.path.join(os.environ["JAX_COMPILATION_CACHE_DIR"], "steps")
)
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
# That time falls by a third without LLVM's optimiser. Long runs get it back by `helpers.optimized`.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
# The options of the library's own steps halve it again. An XLA that lacks the second would abort.
_flags = [os.environ.get("XLA_FLAGS", ""), "--xla_disable_hlo_passes=tree_reduction_rewriter"]
if jax.__version_info__ < (0, 11):
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(_flags).strip()
jax.config.update("jax_numpy_dtype_promotion", "strict")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def room_to_compile(request):
    """The library makes room only outside a trace, and many tests compile whole runs."""
    make_room(request.node.nodeid)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def nothing_compiled(monkeypatch):
    """For a test that patches what the library's steps are traced with."""
    monkeypatch.setattr("mppca_jax.driver._compiled.programs_for", lambda _: None)
    with as_of(object()):
        yield


@pytest.fixture
def as_on_a_gpu(monkeypatch, nothing_compiled):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(scope="session")
def fused():
    from tests.helpers import OPTIONS, Plane, assert_holds  # once JAX is set up

    result = jax.jit(lambda: mj.estimate(Plane(2.5), 2, **OPTIONS))()
    assert_holds(result, norm.sf(2.5))
    return result
