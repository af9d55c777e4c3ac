"""JAX's settings for the command line. The library itself changes none."""

import atexit
import gc
import os
from pathlib import Path


def start_jax(devices: int | None) -> None:
    """One CPU device for each core, and a cache of compiled programs. The environment comes first."""
    # Importing and tracing make millions of objects that live to the end. Searching them for cycles,
    # again and again and once more at exit, takes a fifth of a short run.
    gc.set_threshold(200_000, 50, 50)
    atexit.register(gc.freeze)
    import jax

    flags = os.environ.get("XLA_FLAGS", "")
    if devices or not (os.environ.get("JAX_NUM_CPU_DEVICES") or "host_platform_device_count" in flags):
        jax.config.update("jax_num_cpu_devices", devices or _cores())
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cache_folder() -> Path | None:
    """None if there is nowhere to write: the cache only saves time."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcredit"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
