"""The rdata package's parser, with the types of R object that it lacks.

R's files have no lengths to skip by, so one object that cannot be parsed costs all the others.
The layouts are those of "R Internals", section 1.8, on serialization formats.
"""

import bz2
import gzip
import lzma
import re
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectType, parse_data
from rdata.parser._ascii import ParserASCII
from rdata.parser._parser import BYTECODE_SPECIAL_SET, parse_r_object_info
from rdata.parser._xdr import ParserXDR

from pystem.errors import InputError

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
_HEADER = re.compile(rb"(?:RD[XA][23]\r?\n)?([XA])\r?\n")
_WEAK_REFERENCE, _RAW = 23, 24
_GLOBAL_ENVIRONMENT, _NAMESPACE, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 253, 249, 248, 250, 252
_HAS_ATTRIBUTES = 1 << 9
# rdata has no word for these. Each is laid out like the type beside it, and none holds data.
_STAND_INS = {
    _PACKAGE: _NAMESPACE,
    _BASE_NAMESPACE: _GLOBAL_ENVIRONMENT,
    _UNBOUND: _GLOBAL_ENVIRONMENT,
}


def parse(contents: bytes) -> Any:
    """rdata's tree for the contents of an .rds or .rda file. A raw vector's value is bytes."""
    for magic, module in _UNPACKERS.items():
        if contents.startswith(magic):
            contents = module.decompress(contents)
            break
    if not (header := _HEADER.match(contents)):
        return parse_data(contents)
    parser = (_Xdr if header[1] == b"X" else _Ascii)(
        memoryview(contents)[header.end() :],
        expand_altrep=True,
        altrep_constructor_dict=_CompactForms(DEFAULT_ALTREP_MAP),
    )
    parsed = parser.parse_all()
    parser.check_complete()
    return parsed


class _CompactForms(dict[bytes, Any]):
    """The expansions of R's ALTREP vectors, by the name of their class."""

    def __missing__(self, name: bytes) -> Any:
        if name in (b"wrap_raw", b"wrap_list"):
            return self[b"wrap_real"]
        raise InputError(
            f"It holds a vector in the compact form {name.decode()!r}, which only R can expand. "
            "In R, save it again with version = 2."
        )


class _MoreTypes:
    """Looks at each object's flags first, and hands those that rdata knows back to it."""

    _flags: int | None = None

    def parse_bytes(self, count: int) -> bytes:
        raise NotImplementedError

    def parse_int(self) -> int:
        flags, self._flags = self._flags, None
        return super().parse_int() if flags is None else flags  # type: ignore[misc]

    def parse_R_object(
        self, references: Any = None, repeated: Any = None, info_int: int | None = None
    ) -> Any:
        references = [] if references is None else references
        if info_int is None or RObjectType(info_int) not in BYTECODE_SPECIAL_SET:
            flags = self.parse_int()
            kind = flags & 255
            if kind in (_RAW, _WEAK_REFERENCE):
                node = RObject(parse_r_object_info(flags), None, None)
                if kind == _RAW:
                    node.value = self.parse_bytes(self.parse_int())
                else:
                    references.append(node)
                if flags & _HAS_ATTRIBUTES:
                    node.attributes = self.parse_R_object(references, repeated)
                return node
            self._flags = _STAND_INS.get(kind, flags)
        return super().parse_R_object(references, repeated, info_int)  # type: ignore[misc]


class _Xdr(_MoreTypes, ParserXDR):  # type: ignore[misc]
    def parse_bytes(self, count: int) -> bytes:
        if len(found := self.parse_string(count)) != count:
            raise EOFError("the file ends inside a raw vector")
        return bytes(found)


class _Ascii(_MoreTypes, ParserASCII):  # type: ignore[misc]
    def parse_bytes(self, count: int) -> bytes:
        return bytes(int(self.file.readline(), 16) for _ in range(count))
