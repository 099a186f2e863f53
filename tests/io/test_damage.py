"""Damaged and outsized files give a model or an InvalidModelError, in bounded memory and in plain text."""

import gzip
import io
import json
import os
import random
import re
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import fastgnet as fg
from tests.io.models import NETWORK
from tests.io.test_csv import CLEAN, european
from tests.io.test_programs import OCTAVE, P, mat, workbook

ROUNDS = int(os.environ.get("FASTGNET_FUZZ_ROUNDS", "100"))
CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202e]")
PIECES = [
    b"0",
    b"1",
    b"-1",
    b".",
    b",",
    b";",
    b"\n",
    b" ",
    b'"',
    b"#",
    b"/",
    b"e999",
    b"9" * 11,
    b"\x1b[2J",
    b"\xff",
    b"\0",
    b"[",
    b"{}",
    b"\xff\xff\xff\x7f",
]


def npz(save=np.savez, *unnamed, **arrays):
    save(file := io.BytesIO(), *unnamed, **arrays)
    return file.getvalue()


FROZEN = Path(__file__).with_name("v1")
VARIABLES = NETWORK | {"p_minus": sparse.csc_array(NETWORK["p_minus"]), "about": "text"}
SAMPLES = {
    "table.csv": lambda: CLEAN.encode(),
    "european.csv": lambda: european(CLEAN).encode(),
    "labelled.csv": lambda: b'"","a","b"\n"a",0.333,0.666\n"b",1/2,50%\n',
    "blocks.csv": lambda: b",a,b,a,b,a,b\na,.2,.1,.3,.1,.2,.1\nb,.1,.4,.1,.1,.2,.1\n",
    "pandas.csv": lambda: b"# a,b\n0,1\n0.9,0.1\n0.5,0.5\n",
    "rates.csv": lambda: b"from,to,rate\n0,1.0,1\n1,0,3\n1,1,-3\n",
    "plain.csv": lambda: (b"0.025," * 39 + b"0.025\n") * 40,
    "chain.csv.gz": lambda: gzip.compress(b"0.9,0.1\n0.5,0.5\n", mtime=0),
    "sparse.mtx": lambda: b"%%MatrixMarket matrix coordinate real symmetric\n%\n2 2 2\n1 1 0.5\n2 1 0.5\n",
    "dense.mtx": lambda: b"%%MatrixMarket matrix array real skew-symmetric\n3 3\n1\n2\n3\n",
    "octave.txt": lambda: OCTAVE.encode(),
    "level5.mat": lambda: (
        b"MATLAB 5.0".ljust(116) + mat(VARIABLES | {"names": np.array(["a", "b", "c"], object)})[116:]
    ),
    "packed.mat": lambda: b"MATLAB 5.0".ljust(116) + mat(VARIABLES, do_compression=True)[116:],
    "level4.mat": lambda: mat(VARIABLES, format="4"),
    "array.npy": lambda: npz(np.save, P),
    "scipy.npz": lambda: npz(sparse.save_npz, sparse.csr_array(P)),
    "plain.npz": lambda: npz(**NETWORK, names=["a", "b", "c"]),
    "book.xlsx": lambda: workbook(p=[[None, "a", "b"], ["a", 0.9, 0.1], ["b", 0.5, 0.5]]),
    **{name: (FROZEN / name).read_bytes for name in ("gnetwork_sparse.json", "mg1.json", "mg1.npz")},
}


def mutated(data, rng):
    if data.startswith(b"PK") and rng.random() < 0.8:
        # Past the checksums.
        with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
            victim = rng.choice(old.namelist())
            for name in old.namelist():
                new.writestr(name, mutated(old.read(name), rng) if name == victim else old.read(name))
        return file.getvalue()
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, piece = rng.randrange(len(data) + 1), rng.choice([*PIECES, rng.randbytes(1)])
        end = at + rng.randrange(1, 20)
        data = rng.choice(
            [data[:at] + piece + data[at + len(piece) :]] * 3
            + [data[:at] + piece + data[at:], data[:at] + data[end:], data[:end] + data[at:], data[:at]]
        )
    return data


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", SAMPLES)
def test_any_damage_gives_a_model_or_a_clear_error(name, write):
    sample = SAMPLES[name]()
    readers = [
        fg.load,
        fg.load,
        fg.io.load_array,
        lambda path: fg.load(path, family="mg1"),
        lambda path: fg.load(path, family="qbd", normalize=True),
        lambda path: fg.load(p_plus=path, mu=path, names=["a", "b"]),
        lambda path: fg.load(blocks=[0.5, 0, 0.5], boundary=path, family="gm1"),
        lambda path: fg.load(A=path, target=path),
    ]
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        path = write(mutated(sample, rng), name)
        try:
            said = getattr(rng.choice(readers)(path), "notes", ())
        except fg.InvalidModelError as error:
            said = [str(error)]
        assert not any(CONTROL.search(text) or len(text) > 1000 for text in said), seed


def npy_of_zeros(file, count, dtype):
    np.lib.format.write_array_header_1_0(file, {"descr": dtype, "fortran_order": False, "shape": (count,)})
    for _ in range(count // 2**24):
        file.write(bytes(2**24))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_small_files_that_declare_huge_arrays_allocate_nothing(write, tmp_path):
    empty = {"shape": [2**27, 2**27], "indices": [[], []], "values": []}
    write(json.dumps({"mu": 1, "p_plus": empty, "p_minus": empty}), "rows.json")
    write(f"%%MatrixMarket matrix coordinate real general\n{2**27} {2**27} 0\n", "rows.mtx")
    write(npz(format="coo", shape=[2**31, 2**31], row=[0], col=[0], data=[1.0]), "rows.npz")
    write("# name: p\n# type: diagonal matrix\n# rows: 1\n# columns: 400000000\n1\n", "wide.txt")
    archive = zipfile.ZipFile(tmp_path / "flags.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open("p_or_q.npy", "w") as entry:
        npy_of_zeros(entry, 2**28, "|b1")
    for name, value in {
        "cell": np.array([P, 1], object)[None],
        "struct": {"a": 1},
        "mu": sparse.csc_array(P),
    }.items():
        data = bytearray(mat({name: value}))
        struct.pack_into("<i", data, 160, 2**31 - 1)
        write(bytes(data), f"{name}.mat")
    program = """
import os, resource, sys, fastgnet as fg
resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
for name in os.listdir():
    try:
        fg.load(name, **({"p_plus": 0} if name == "mu.mat" else {}))
    except fg.InvalidModelError as error:
        assert "does not fit" not in str(error), error
    else:
        sys.exit(name)
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""
    assert int(subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)) < 200_000


def test_what_gzip_unpacks_counts_against_the_limit(write, monkeypatch):
    monkeypatch.setattr(fg.io._limits, "TEXT_BYTES", 1000)
    with pytest.raises(fg.InvalidModelError, match="the limit is 1,000"):
        fg.load(write(gzip.compress(b"0\n" * 501)))
