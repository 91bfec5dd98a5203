import struct

import pytest

from pystem.compat import load, readRDS
from pystem.errors import InputError, PystemWarning

pytest.importorskip("rdata")


def test_a_raw_vector_does_not_cost_the_workspace(tmp_path):
    def entry(name, value):  # save(r, a, version = 2, compress = FALSE)
        return struct.pack(">4i", 0x402, 1, 0x40009, 1) + name + value

    a, r = struct.pack(">2id", 14, 1, 1.0), struct.pack(">2i", 24, 3) + b"\1\2\3"
    start = b"RDX2\nX\n" + struct.pack(">3i", 2, 0x40202, 0x20300) + entry(b"r", r)
    (path := tmp_path / "w.rda").write_bytes(start + entry(b"a", a) + struct.pack(">i", 254))
    assert dict(load(path)) == {"r": b"\1\2\3", "a": 1}
    path.write_bytes(start[:-1])
    with pytest.raises(InputError, match="ends inside a raw vector"):
        load(path)


@pytest.mark.parametrize("options", ["", "ascii = TRUE", 'compress = "xz"', 'compress = "bzip2"'])
def test_nor_does_any_other_object_that_rdata_lacks(base_r, tmp_path, options):
    script = f"""function(folder) {{
      r <- matrix(as.raw(c(0, 10, 171, 255)), 2); nested <- list(x = as.raw(7), y = 2)
      base <- as.function(alist(1), .BaseNamespaceEnv); compiled <- sd
      attached <- as.function(alist(1), as.environment("package:stats"))
      a <- list(x = 1.5)
      suppressWarnings(save(r, base, attached, compiled, nested, a,
                            file = file.path(folder, "w.rda"){options and ", "}{options}))
      saveRDS(nested, file.path(folder, "n.rds"){options and ", "}{options})
    }}"""
    base_r(script, str(tmp_path))
    with pytest.warns(PystemWarning, match="base: An R function.*attached: .*compiled: "):
        found = load(tmp_path / "w.rda")
    assert (found.r, found.a.x) == (b"\0\n\xab\xff", 1.5)
    assert dict(found.nested) == dict(readRDS(tmp_path / "n.rds")) == {"x": b"\7", "y": 2}
