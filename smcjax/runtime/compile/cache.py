"""Keep compiled programs on disk."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Turn on JAX's cache of compiled programs, so that a later process need not compile them.

    Call it once, before the first verb. It holds for all of JAX in this process. A program is found
    again if the model's code, the method, the shape of the data and the version of JAX are the
    same; the numbers may differ. The folder only grows, and can be deleted at any time. Its files
    are run as code, so use no folder that others can write to.

    Args:
        folder: where to keep the programs. By default it is JAX's own setting if that is set, and
            otherwise `smcjax` in `XDG_CACHE_HOME` or in `~/.cache`.

    Returns:
        The absolute path of the folder, which is made if it does not exist.

    Example:
        >>> import smcjax as sj
        >>> sj.enable_cache("compiled").name
        'compiled'
    """
    if folder is None:
        caches = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        folder = jax.config.jax_compilation_cache_dir or Path(caches) / "smcjax"  # type: ignore[attr-defined]
    path = Path(folder).expanduser().absolute()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    # A first fit is also several programs that take under JAX's own threshold of a second.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX looks at these settings only at its first compilation.
    compilation_cache.reset_cache()
    return path
