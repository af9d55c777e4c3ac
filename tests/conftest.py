import gc
import logging
import os
import pickle
import subprocess
import sys
from contextlib import chdir
from functools import partial
from pathlib import Path

import jax
import pytest
from filelock import FileLock
from hypothesis import settings
from threadpoolctl import threadpool_limits

import jaxcredit as jc
from jaxcredit.cli.app import main
from jaxcredit.inference import programs

ROOT = Path(__file__).parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Commands that the tests start inherit the cache, and compile each program once between them.
# Each version of JAX has its own.
CACHE = os.environ["JAX_COMPILATION_CACHE_DIR"] = str(ROOT / ".pytest_cache" / f"jax-{jax.__version__}")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Most of the tests' time is compiling, and these take 40% off it. The installed demo runs without them.
if jax.__version_info__[:2] == (0, 10):
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
        "--xla_cpu_parallel_codegen_split_count=1"
    )
    # Each shape of frailty model has programs of its own, which on the tests' data run for a moment.
    programs.quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
# As in the command line: tracing makes millions of objects that live to the end.
gc.set_threshold(200_000, 50, 50)
# Two workers share two cores, on which LAPACK's own threads would only spin.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1)
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
jax.config.update("jax_num_cpu_devices", 3)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`make newest` runs the kernels' quick tests, and every test that counts what is compiled."""
    for item in items:
        of_a_kernel = item.path.parent.name == "kernels" and not item.get_closest_marker("study")
        if of_a_kernel or "traces" in item.fixturenames:
            item.add_marker(pytest.mark.newest)


@pytest.fixture(scope="session")
def needs():
    """Skip a test whose means are absent, except in CI, where nothing may be left out."""

    def check(present, what):
        if not present:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is absent")

    return check


@pytest.fixture(scope="session")
def shared(needs):
    folder = ROOT.parent / "shared"
    needs((folder / "data").is_dir(), "The public data in ../shared")
    return folder


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def unoptimised():
    """For tests that compile for far longer than they run."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def traces():
    """The names of the functions that JAX compiles while the test runs."""
    names = []

    def listen(event, _seconds, fun_name="", **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def command(monkeypatch, capfd):
    """Runs the command line here, where much is already compiled. To choose devices takes a new process."""
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "3")
    log, usual = logging.getLogger("jaxcredit"), jax.config.jax_persistent_cache_min_compile_time_secs

    def run(*arguments, cwd=None):
        line = ["jaxcredit", *map(str, arguments)]
        if "--devices" in line:
            return subprocess.run([sys.executable, "-m", *line], capture_output=True, text=True, cwd=cwd)
        capfd.readouterr()
        with monkeypatch.context() as patch, chdir(cwd or "."), pytest.raises(SystemExit) as ended:
            patch.setattr(sys, "argv", line)
            patch.setattr(log, "handlers", [])
            patch.setattr(log, "propagate", True)
            main()
        return subprocess.CompletedProcess(line, ended.value.code, *capfd.readouterr())

    yield run
    jax.config.update("jax_persistent_cache_min_compile_time_secs", usual)


@pytest.fixture(scope="session")
def pd_fit():
    return jc.FrailtyModel().fit(jc.simulate_defaults(20, persistence=0.7, seed=3))


@pytest.fixture(scope="session")
def lgd_fit():
    return jc.DownturnModel().fit(jc.simulate_lgds(2000))


@pytest.fixture(scope="session")
def panel():
    return jc.simulate_panel(48, industries=["oil", "tech"], ages=1, at_risk=2000, series=4, macro_factors=1)


@pytest.fixture(scope="session")
def full_fit(panel, tmp_path_factory, worker_id):
    """Every kind of factor, comparison and draw. The first worker to need it leaves it for the other."""
    own = tmp_path_factory.getbasetemp()
    kept = (own if worker_id == "master" else own.parent) / "full_fit.pickle"
    comparisons = {"compare": True, "compare_factors": 1, "compare_panels": True}
    model = jc.FrailtyModel(
        industry_factors=True, **comparisons, posterior=True, draws=300, warmup=300, chains=3
    )
    with FileLock(kept.with_suffix(".lock")):
        if kept.exists():
            return pickle.loads(kept.read_bytes())
        fit = model.fit(panel.history, panel.macro)
        kept.write_bytes(pickle.dumps(fit))
    return fit


@pytest.fixture
def bank(tmp_path):
    """A folder with a small bank's files, and a function that writes a job for them."""
    jc.simulate_defaults(20, persistence=0.7, seed=3).to_csv(tmp_path / "history.csv", index=False)
    jc.simulate_lgds(2000).to_csv(tmp_path / "lgds.csv", index=False)
    jc.simulate_book(300).to_csv(tmp_path / "book.csv", index=False)

    def job(more="", **sections):
        usual = {
            "defaults": 'file = "history.csv"',
            "lgd": 'file = "lgds.csv"',
            "book": 'file = "book.csv"',
            "simulation": "scenarios = 10_000\nlevels = [0.99]",
        }
        text = "".join(f"[{name}]\n{body}\n" for name, body in (usual | sections).items() if body is not None)
        (tmp_path / "job.toml").write_text(text + more, encoding="utf-8")
        return tmp_path / "job.toml"

    return job
