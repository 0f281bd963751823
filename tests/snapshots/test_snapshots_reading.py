"""Snapshots from arrays, tables and AnnData, and what is refused."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import invdist
from invdist import InputError, Snapshots

X, V = np.random.default_rng(0).normal(size=(2, 200, 2))


def same(snapshots, states, velocities):
    return np.allclose(snapshots.states, states) and np.allclose(snapshots.velocities, velocities)


@pytest.mark.parametrize(
    "header", ["x1 x2 v1 v2", "x y vx vy", "a b da/dt db/dt", "X_umap1 X_umap2 velocity_umap1 velocity_umap2"]
)
def test_velocities_are_paired_with_their_variables_by_name_and_not_by_place(tmp_path, header):
    first, second, first_rate, second_rate = header.split()
    table = pd.DataFrame({second_rate: V[:, 1], "t": 1.5, first: X[:, 0], second: X[:, 1], first_rate: V[:, 0]})
    table.to_csv(tmp_path / "cells.csv", index=False)
    for source in (table, tmp_path / "cells.csv"):
        with pytest.warns(UserWarning) as said:
            snapshots = Snapshots.read(source)
        assert same(snapshots, X, V) and snapshots.names == (first, second) and "Left out 't'" in str(said[1].message)
    assert same(Snapshots.read(table, columns=[second], velocities=[second_rate]), X[:, 1:], V[:, 1:])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "Cannot tell which columns"),
        ({"columns": ["x", "y"]}, "Cannot tell which columns"),
        ({"columns": ["x", "z"], "velocities": ["vx", "dx"]}, "names 'z', but the columns are"),
        ({"columns": ["x", "y"], "velocities": ["vx"]}, "names 2 and velocities= 1"),
        ({"columns": ["x", "y"], "velocities": ["vx", "x"]}, "named twice"),
        ({"basis": "umap"}, "basis= is for an AnnData"),
    ],
)
def test_a_table_in_doubt_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Snapshots.read({"x": X[:, 0], "y": X[:, 1], "vx": V[:, 0], "dx": V[:, 1]}, **settings)


def test_a_row_of_totals_is_not_taken_for_a_cell():
    table = pd.DataFrame({"x": X[:, 0], "vx": V[:, 0]})
    table.loc[200] = table.sum()
    with pytest.raises(InputError, match="row 201, is the total"):
        Snapshots.read(table)


def test_a_missing_velocity_is_found_by_its_line(tmp_path):
    pd.DataFrame({"x": X[:, 0], "u": np.where(np.arange(200) == 7, np.nan, V[:, 0])}).to_csv(tmp_path / "a.csv")
    with pytest.raises(InputError, match="1 cell.* velocity that is missing .* line 9"):
        Snapshots.read(tmp_path / "a.csv", columns="x", velocities="u")


@pytest.mark.parametrize(
    ("states", "velocities", "message"),
    [
        (X, V[:-1], r"shape \(200, 2\) and the velocities \(199, 2\)"),
        (X.T, V.T, "200 variables"),
        (X, np.where(X > 2, np.nan, V), "velocity that is missing"),
        (X, np.ma.masked_greater(V, 2), "velocity that is missing"),
        (np.where(X > 2, np.inf, X), V, "state that is missing"),
        (X[:9], V[:9], "9 cell"),
        (X, 0 * V, "Every velocity is zero"),
        (X * [1, 0], V, "x2 is the same in every cell"),
        (X[:, [0, 0]], V, "linear combination"),
        ("cells.csv", V, "use Snapshots.read"),
        (X, V + 1j, "complex"),
        (pd.DataFrame(X), pd.DataFrame(V)[::-1], "different orders"),
    ],
)
def test_bad_arrays_are_refused(states, velocities, message):
    with pytest.raises(InputError, match=message):
        Snapshots(states, velocities)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"mode": "noisy"}, "does not take"), ({"domain": [-1, 1]}, "no domain"), ({"sigma": [1, 0]}, "full rank")],
)
def test_settings_that_snapshots_cannot_use_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        invdist.fit(Snapshots(X, V), **settings)


@pytest.fixture
def adata():
    """Six genes, of which the last has no velocity, as scVelo leaves one that it could not fit."""
    anndata, random = pytest.importorskip("anndata"), np.random.default_rng(1)
    counts, rates = random.normal(size=(2, 200, 6))
    rates[:, -1], loadings = np.nan, np.linalg.qr(random.normal(size=(6, 5)))[0]
    return anndata.AnnData(
        counts,
        layers={"velocity": rates},
        obsm={"X_umap": X, "velocity_umap": V, "X_pca": counts @ loadings, "X_tsne": X},
        varm={"PCs": loadings},
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_anndata_gives_the_same_in_memory_and_from_its_file(adata, tmp_path):
    projected = adata.layers["velocity"][:, :-1] @ adata.varm["PCs"][:-1]
    adata.layers["velocity"] = scipy.sparse.csr_matrix(adata.layers["velocity"])
    with pytest.importorskip("anndata").settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(tmp_path / "cells.h5ad")
    for source in (adata, tmp_path / "cells.h5ad"):
        assert same(Snapshots.read(source), X, V)
        assert same(Snapshots.read(source, basis="pca", components=3), adata.obsm["X_pca"][:, :3], projected[:, :3])
        assert Snapshots.read(source, basis="X_pca").names == ("pca_1", "pca_2", "pca_3", "pca_4")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"basis": "tsne"}, r"no obsm\['velocity_tsne'\].*basis=umap or pca"),
        ({"basis": "phate"}, r"no obsm\['X_phate'\]"),
        ({"layer": "speed"}, "no embedding with velocities"),
        ({"basis": "umap", "components": 3}, "only 2"),
        ({"columns": ["a"]}, "columns= is for a table"),
    ],
)
def test_a_missing_key_is_named(adata, settings, message):
    with pytest.raises(InputError, match=message):
        Snapshots.read(adata, **settings)


def test_a_gene_that_lacks_only_some_velocities_is_not_dropped_in_silence(adata):
    adata.layers["velocity"][3, 0] = np.nan
    with pytest.warns(UserWarning), pytest.raises(InputError, match="the first at cell '3'"):
        Snapshots.read(adata, basis="pca")


def test_a_damaged_h5ad_is_refused(adata, tmp_path):
    (tmp_path / "cells.h5ad").write_text("x,v\n1,2\n")
    with pytest.raises(InputError, match="Cannot read .* as AnnData"):
        Snapshots.read(tmp_path / "cells.h5ad")
