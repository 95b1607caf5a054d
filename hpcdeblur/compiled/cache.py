"""A cache of compiled kernels that many processes can share, and that never ends a run.

Numba's own numbers its files from an index that has no lock, so two processes can leave one
signature's code under another's name. Here a file is named after what it holds. That needs neither
an index nor a lock, which a shared file system might not honour.
"""

import hashlib
import logging
import pickle
from collections.abc import Callable
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

logger = logging.getLogger(__name__)

_SEAL_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):
    """Whatever cannot be read is compiled again, and whatever cannot be written is not kept."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _SealedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except OSError:
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except OSError as error:
            logger.debug("Cannot keep a compiled kernel in %s: %s", self.cache_path, error)


class _SealedFiles(IndexDataCacheFile):
    """A file for each signature and processor, which begins with a hash of its name and code."""

    def save(self, key: Any, data: Any) -> None:
        name, code = self._name(key), self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(_seal(name, code) + code)

    def load(self, key: Any) -> Any:
        name = self._name(key)
        with open(self._data_path(name), "rb") as file:  # noqa: PTH123 (no pathlib in this layer)
            seal, code = file.read(_SEAL_BYTES), file.read()
        # Machine code with a flipped bit would load, and run.
        return pickle.loads(code) if seal == _seal(name, code) else None

    def _name(self, key: Any) -> str:
        identity = repr((self._version, self._source_stamp, key)).encode()
        return self._data_name(int.from_bytes(hashlib.sha256(identity).digest()[:10]))


def _seal(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()
