"""Single-cell counts to components, against scanpy itself."""

import numpy as np
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch.preprocessing import Log1p, MostVariable, Normalize, Scale, fit
from tests.support.counts import counts

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore::UserWarning")]


def cells(matrix):
    import anndata

    data = anndata.AnnData(sparse.csr_matrix(matrix))
    data.var_names = [f"gene{j}" for j in range(matrix.shape[1])]
    return data


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-7), ("f4", 1e-5)])
def test_the_genes_and_the_scores_are_those_of_scanpy(tmp_path, dtype, tolerance):
    import scanpy as sc

    data = cells(counts(1500, 3000).astype(dtype))
    data.write_h5ad(path := tmp_path / "cells.h5ad")
    steps = [Normalize("l1", 1e4), Log1p(), MostVariable(600), Scale(max_value=10)]
    pca = ss.factorize(path, 10, center=True, preprocess=steps, accuracy=1e-6, seed=0)

    sc.pp.normalize_total(data, target_sum=1e4)
    sc.pp.log1p(data)
    sc.pp.highly_variable_genes(data, n_top_genes=600, subset=True)
    sc.pp.scale(data, max_value=10)
    sc.pp.pca(data, 10, svd_solver="arpack", dtype="float64")

    assert list(pca.features) == list(data.var_names)
    np.testing.assert_allclose(pca.explained_variance, data.uns["pca"]["variance"], rtol=1e-5)
    ours = pca.scores(path).read_pandas().set_index("obs_names").loc[data.obs_names].to_numpy()
    theirs = data.obsm["X_pca"]
    ours = ours * np.sign((ours * theirs).sum(axis=0))
    errors = abs(ours - theirs).max(axis=0) / abs(theirs).max()
    # Five kinds of cell make four components. The others lie so close that they converge slowly.
    assert errors[:4].max() < tolerance and errors.max() < 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_the_edge_cases_of_variable_genes_are_those_of_scanpy(seed):
    """Genes with no counts, bins of one gene, twins that tie, and more asked for than there are."""
    import scanpy as sc

    A = counts(200, 150, seed)
    A[:, :5], A[:, 5], A[:, 6] = 0, 200 * A[:, 5] + 1, 30 * A[:, 6] + 1
    A[:, 10:20] = A[:, 20:30]
    logged = np.log1p(A)
    for n in (*range(1, 60, 2), 149, 500):
        data = cells(logged)
        found = sc.pp.highly_variable_genes(data, n_top_genes=n, inplace=False)
        scores, theirs = found["dispersions_norm"].to_numpy(), found["highly_variable"].to_numpy()
        # Where only scanpy's rounding breaks a tie, both genes are kept here.
        theirs = theirs | np.isclose(scores, scores[theirs].min(), rtol=1e-12)
        for source, steps in ((logged, [MostVariable(n)]), (A, [Log1p(), MostVariable(n)])):
            np.testing.assert_array_equal(fit(steps, source)[-1].kept, theirs)
