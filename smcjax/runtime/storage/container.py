"""The one file format: named arrays and a JSON header in a NumPy archive, with no pickle.

Every file has a kind and a version of that kind's layout. Arrays are named by their path in the
pytree, such as "carry/particles", so the names of stored fields are part of the layout. To change
a layout, raise its version and keep reading the older ones.
"""

import contextlib
import dataclasses
import functools
import glob
import hashlib
import io
import json
import math
import os
import platform
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import PyTree

from smcjax.core.status import warn_caller
from smcjax.core.trees import Tree
from smcjax.runtime.storage.identity import describe, difference, is_key

FilePath = str | os.PathLike[str]

_HEADER = "header"
_ARRAYS = "arrays/"
_CONTAINER_VERSION = 1


def named_leaves(tree: PyTree) -> dict[str, Any]:
    """The leaves of a pytree, in order, by their paths."""
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    named = {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}
    if len(named) != len(leaves):
        raise ValueError("Two arrays would be stored under one name. Keep '/' out of their keys.")
    return named


@dataclasses.dataclass(frozen=True)
class Stored:
    """A file's content. `arrays` holds NumPy arrays, and JAX keys where keys were saved."""

    path: Path
    version: int
    arrays: dict[str, Any]
    metadata: dict[str, Any]
    made_for: dict[str, Any]
    written_by: dict[str, str]

    @property
    def random_streams_match(self) -> bool:
        """Whether a key gives the numbers that it gave when the file was written."""
        return self.written_by == _environment()

    def check(self, **made_for: object) -> None:
        """Raise unless the file was made for these things."""
        for name, thing in made_for.items():
            if found := difference(self.made_for.get(name), thing, name):
                raise ValueError(
                    f"{self.path} was made for another {name}: {found}. Pass what it was made "
                    "for, or use another file."
                )

    def with_whole_statuses(self) -> "Stored":
        """Version 1 of each kind held a status as its code and step alone."""
        arrays = dict(self.arrays)
        for name, code in self.arrays.items():
            if (stem := name.removesuffix("code")).endswith("status/"):
                arrays.setdefault(stem + "_note", np.zeros_like(code))
                arrays.setdefault(stem + "_doubt", np.full_like(code, -1))
        return dataclasses.replace(self, arrays=arrays)

    def restore(self, like: Tree) -> Tree:
        """The arrays in the structure of `like`, whose leaves only hold places."""
        names = list(named_leaves(like))
        if missing := [name for name in names if name not in self.arrays]:
            raise ValueError(
                f"{self.path} holds {list(self.arrays)} but not {missing}, so it was made for "
                "another model or method. Pass what it was made for, or use another file."
            )
        return jax.tree.unflatten(jax.tree.structure(like), [self.arrays[name] for name in names])


def save(
    path: FilePath,
    kind: str,
    arrays: PyTree,
    *,
    version: int = 1,
    metadata: Mapping[str, object] | None = None,
    made_for: Mapping[str, object] | None = None,
) -> None:
    """Write a file. Whenever the process dies, `path` holds the old file or the whole new one.

    Args:
        path: the file to write or to replace.
        kind: what the file is, in words that fit an error message, such as "online state".
        arrays: a pytree of arrays and keys.
        version: of this kind's layout.
        metadata: anything that JSON can hold.
        made_for: by name, the model, method, data and options that a reader must match.
    """
    named = named_leaves(arrays)
    keys = {name: str(jax.random.key_impl(leaf)) for name, leaf in named.items() if is_key(leaf)}
    header = {
        "smcjax": _CONTAINER_VERSION,
        "kind": kind,
        "version": version,
        "precision": _precision(),
        "written_by": _environment(),
        "keys": keys,
        "metadata": dict(metadata or {}),
        "made_for": {name: describe(thing) for name, thing in (made_for or {}).items()},
    }
    members: dict[str, Any] = {_HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for name, leaf in named.items():
        members[_ARRAYS + name] = np.asarray(jax.random.key_data(leaf) if name in keys else leaf)
        # Before NumPy 2.2, `savez` cannot be told not to pickle.
        if members[_ARRAYS + name].dtype.hasobject:
            raise ValueError(f"`{name}` holds Python objects, and only numbers can be stored.")

    _on_first_save(path := Path(path))
    try:
        _write(path, members)
    except FileNotFoundError:
        # Another process that began to use this path may have removed the draft.
        _write(path, members)


def _write(path: Path, members: dict[str, Any]) -> None:
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def save_or_warn(path: FilePath, kind: str, arrays: PyTree, **options: Any) -> None:
    """As `save`, for a checkpoint: a full disk must not cost the work that is in memory."""
    try:
        save(path, kind, arrays, **options)
    except OSError as error:
        warn_caller(
            f"The checkpoint {path} could not be written ({error.strerror or error}), so it lacks "
            "the latest work. The call goes on, and its result is complete.",
            RuntimeWarning,
        )


def remove_drafts(path: Path) -> None:
    """Remove what processes that were killed while they saved to `path` have left."""
    for draft in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 32}.part"):
        with contextlib.suppress(OSError):
            draft.unlink()


_on_first_save = functools.lru_cache(1024)(remove_drafts)


def load(
    path: FilePath, kind: str, *, version: int = 1, made_for: Mapping[str, object] | None = None
) -> Stored:
    """Read a file of this kind, of `version` or older, that was made for these things."""
    path = Path(path)
    header, arrays = _read(path)
    if header["smcjax"] > _CONTAINER_VERSION or (
        header["kind"] == kind and header["version"] > version
    ):
        raise ValueError(f"{path} was written by a newer smcjax. Upgrade smcjax to read it.")
    if header["kind"] != kind:
        raise ValueError(
            f"{path} is of the kind {header['kind']!r}, not {kind!r}. Use another file."
        )
    if header["precision"] != _precision():
        raise ValueError(
            f"{path} was written in {header['precision']}, and JAX now works in {_precision()}. "
            f"Set jax_enable_x64 to {header['precision'] == 'float64'}."
        )
    for name, generator in header["keys"].items():
        arrays[name] = jax.random.wrap_key_data(arrays[name], impl=generator)
    origin = header["made_for"], header.get("written_by", {})
    stored = Stored(path, header["version"], arrays, header["metadata"], *origin)
    stored.check(**(made_for or {}))
    return stored


def purpose(path: FilePath | None) -> dict[str, Any]:
    """What a file says that it was made for; nothing if there is no such file."""
    return _read(Path(path))[0]["made_for"] if path is not None and Path(path).is_file() else {}


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    foreign = ValueError(f"{path} is not a file that smcjax wrote. Check the path.")
    with path.open("rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                names = archive.namelist() if f"{_HEADER}.npy" in archive.namelist() else []
                if names:
                    _check_sizes(archive, os.fstat(file.fileno()).st_size)
                members = {name.removesuffix(".npy"): _read_member(archive, name) for name in names}
            header = json.loads(members.pop(_HEADER).tobytes()) if members else None
        except (zipfile.BadZipFile, EOFError, OSError, RuntimeError, ValueError) as error:
            raise ValueError(
                f"{path} is cut short or damaged ({error}). Use an intact copy, or start again."
            ) from error
    if not (isinstance(header, dict) and "smcjax" in header):
        raise foreign
    return header, {name.removeprefix(_ARRAYS): array for name, array in members.items()}


def _check_sizes(archive: zipfile.ZipFile, n_bytes: int) -> None:
    """Nothing is compressed in these files, so reading one takes no more memory than its size."""
    members = archive.infolist()
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise ValueError("it has a compressed member, which smcjax never writes")
    if (claimed := sum(max(m.file_size, m.compress_size) for m in members)) > n_bytes:
        raise ValueError(f"it has {n_bytes:,} bytes, but its members claim {claimed:,}")


def _read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Reading a member whole verifies its checksum before any of it is parsed.
    content = io.BytesIO(whole := archive.read(name))
    short = np.lib.format.read_magic(content) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(content)
    if (
        dtype.kind not in "biufc"
        or math.prod(shape) * dtype.itemsize != len(whole) - content.tell()
    ):
        raise ValueError(f"{name} has {len(whole):,} bytes, but claims {dtype} of shape {shape}")
    content.seek(0)
    return np.lib.format.read_array(content, allow_pickle=False)


@functools.cache
def _library_digest() -> str:
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def _environment() -> dict[str, str]:
    return {
        "smcjax": _library_digest(),
        "jax": jax.__version__,
        "numpyro": numpyro.__version__,
        "device": f"{jax.default_backend()} {platform.machine()}",
        "threefry": str(jax.threefry_partitionable.value),
    }


def _precision() -> str:
    return jnp.result_type(float).name
