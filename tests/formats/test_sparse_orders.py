import networkx
import pytest
from scipy import io, sparse

import copocone as cc

N = 9999
FILES = {
    "a.clq": (f"p edge {N} 1\ne 1 2\n", "clique"),
    "a.mtx": (f"%%MatrixMarket matrix coordinate real symmetric\n{N} {N} 1\n2 1 -1\n", "stqp"),
}
PROGRAMS = {
    "a.sparse": (f"{N} 1\n1 2 -1\n", None, -2),
    "a.rudy": (f"{N} 1\n1 2 1\n", "max-cut", 1),
    "a.lp": ("min\n" + " + ".join(f"x{j}" for j in range(N)) + "\nst\nx0 >= 1\nend\n", None, 1),
}
EMPTY = sparse.csr_array((N, N))


@pytest.mark.parametrize("name", FILES)
def test_a_short_file_of_a_high_order_is_refused(name, tmp_path):
    text, problem = FILES[name]
    (tmp_path / name).write_text(text)
    with pytest.raises(cc.TooLargeError, match=f"{name}.*an order up to 6,324"):
        cc.read(tmp_path / name, problem)


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_sparse_program_of_a_high_order_is_solved(name, tmp_path):
    text, problem, optimum = PROGRAMS[name]
    (tmp_path / name).write_text(text)
    bounds = cc.read(tmp_path / name, problem).refine()
    assert (bounds.lower, bounds.upper) == pytest.approx((optimum, optimum), rel=1e-4)


@pytest.mark.parametrize(("name", "text"), [("a.rudy", "{} 1\n1 2 1\n"), ("a.qplib", "name\nQCB\nminimize\n{}\n")])
def test_a_short_file_with_more_variables_than_memory_is_refused(name, text, tmp_path):
    (tmp_path / name).write_text(text.format(10**8))
    with pytest.raises(cc.TooLargeError, match="even with no lift"):
        cc.read(tmp_path / name)


@pytest.mark.parametrize(
    ("fields", "problem"),
    [({"H": EMPTY, "f": []}, None), ({"Q": EMPTY}, "stqp"), ({"C": EMPTY, "A": EMPTY, "b": 1.0}, None)],
)
def test_a_sparse_matlab_matrix_of_a_high_order_is_refused(fields, problem, tmp_path):
    io.savemat(tmp_path / "a.mat", fields)
    with pytest.raises(cc.TooLargeError, match="held dense"):
        cc.read(tmp_path / "a.mat", problem)


@pytest.mark.parametrize(
    "build",
    [
        lambda: cc.Model(EMPTY),
        lambda: cc.is_copositive(EMPTY),
        lambda: cc.problems.stqp(EMPTY),
        lambda: cc.problems.stable_set(networkx.empty_graph(N)),
    ],
)
def test_sparse_data_of_a_high_order_is_refused(build):
    with pytest.raises(cc.TooLargeError, match="held dense"):
        build()
