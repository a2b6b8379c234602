"""Random chains, written in each layout, come back the same or with a word."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xlwt
from scipy import io, sparse

import qsd_sparse as qsd


def random_matrix(seed, kind):
    """Its last state absorbs, and every other can reach that one."""
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 9)
    counts = rng.integers(1, 60, (size, size)) * (rng.random((size, size)) < 0.6)
    counts += np.eye(size, k=1, dtype=int)
    counts[-1] = np.arange(size) == size - 1
    steps = counts / counts.sum(axis=1, keepdims=True)
    rates = (steps - np.diag(steps.diagonal())) * 10 ** rng.uniform(-3, 2, (size, 1))
    generator = rates - np.diag(rates.sum(axis=1))
    written = {
        "rates": rates,
        "generator": generator,
        "count": counts,
        "probability": steps,
        "percent": 100 * steps,
    }
    continuous = kind in ("rates", "generator")
    times = np.linalg.solve(
        -(generator if continuous else steps - np.eye(size))[:-1, :-1], np.ones(size - 1)
    )
    names = [f"s{k}" for k in range(size)]
    return pd.DataFrame(written[kind], names, names), times, not continuous


def jumps(frame, kind):
    table = frame.stack().rename_axis(["from", "to"]).rename(kind.replace("generator", "rate"))
    return table[table != 0].reset_index()


def to_xls(frame, kind, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("model")
    for i, row in enumerate([["", *frame], *frame.reset_index().to_numpy().tolist()]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(path)


def to_tra(frame, kind, path):
    entries = sparse.coo_array(frame.to_numpy())
    lines = zip(entries.row, entries.col, entries.data.tolist(), strict=True)
    path.write_text(
        f"{len(frame)} {entries.nnz}\n" + "".join(f"{i} {j} {x}\n" for i, j, x in lines)
    )


LAYOUTS = {
    "labelled.csv": lambda f, k, p: f.to_csv(p),
    "bare.txt": lambda f, k, p: np.savetxt(p, f),
    "header.tsv": lambda f, k, p: f.to_csv(p, sep="\t", index=False),
    "numbered.csv": lambda f, k, p: pd.DataFrame(f.to_numpy()).to_csv(p),
    "r.txt": lambda f, k, p: f.to_csv(p, sep=" ", index_label=False, quoting=2),
    "european.csv": lambda f, k, p: f.to_csv(p, sep=";", decimal=",", encoding="utf-16"),
    "shuffled.csv": lambda f, k, p: f.sample(frac=1, random_state=0).to_csv(p),
    "columns.csv": lambda f, k, p: f.T.to_csv(p, index_label="to\\from"),
    "headed.csv": lambda f, k, p: f.add_prefix("To ").to_csv(p, index_label="From"),
    "open.csv": lambda f, k, p: f[:-1].to_csv(p),
    "totals.csv": lambda f, k, p: f.assign(Total=f.sum(axis=1)).to_csv(p),
    "jumps.csv": lambda f, k, p: jumps(f, k).to_csv(p),
    "reversed.csv": lambda f, k, p: jumps(f, k).iloc[:, ::-1].to_csv(p, index=False),
    "jumps.xlsx": lambda f, k, p: jumps(f, k).to_excel(p, index=False),
    "offset.xlsx": lambda f, k, p: f.mask(f == 0).to_excel(p, startrow=2, startcol=1),
    "a.ods": lambda f, k, p: f.to_excel(p),
    "a.xls": to_xls,
    "a.mtx": lambda f, k, p: io.mmwrite(p, sparse.coo_array(f.to_numpy()), precision=17),
    "a.npz": lambda f, k, p: sparse.save_npz(p, sparse.csr_array(f.to_numpy())),
    "frame": lambda f, k, p: f,
    "list": lambda f, k, p: jumps(f, k),
}
ONLY = {
    ("a.tra", "rates"): to_tra,
    ("a.tra", "probability"): to_tra,
    ("a.graphml", "rates"): lambda f, k, p: nx.write_graphml(
        nx.from_pandas_adjacency(f, nx.DiGraph), p
    ),
}
KINDS = ["rates", "generator", "count", "probability", "percent"]
CASES = {(name, kind): write for name, write in LAYOUTS.items() for kind in KINDS} | ONLY


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_round_trip(tmp_path, name, kind):
    right = 0
    for seed in range(10):
        frame, times, discrete = random_matrix(seed, kind)
        given = CASES[name, kind](frame, kind, tmp_path / name)
        with warnings.catch_warnings(record=True) as words:
            warnings.simplefilter("always", qsd.AccuracyWarning)
            try:
                chain = qsd.read(tmp_path / name) if given is None else qsd.Chain.from_matrix(given)
            except qsd.ModelError:
                continue
        found = np.sort(qsd.mean_times(chain))
        same = chain.discrete_time == discrete and found == pytest.approx(
            np.sort(times), rel=1e-8, abs=0
        )
        assert same or words, seed
        right += same
    assert right >= 7
