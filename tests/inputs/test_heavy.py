"""torch, Hugging Face datasets and gensim, which have a tox environment of their own."""

import importlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from streamsketch.inputs.containers import base, corpora, tables
from streamsketch.inputs.reader import Reader
from streamsketch.integrations.sklearn import StreamingPCA
from tests.support.advice import refused
from tests.support.containers import A, M, assert_reads, assert_same_everywhere, in_threads, taken

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("error::streamsketch.SketchWarning")]
CORPUS = [[(0, 1), (2, 2)], [(1, 3)], [(0, 4), (1, 1), (2, 1)]]


def library(name):
    return pytest.fixture(lambda: importlib.import_module(name), name=name)


_torch, _datasets, _gensim = map(library, ["torch", "datasets", "gensim"])


@pytest.fixture(autouse=True)
def short_slices(monkeypatch):
    monkeypatch.setattr(base, "BATCH_ENTRIES", 40)
    monkeypatch.setattr(tables, "_RUN_ROWS", 10)
    monkeypatch.setattr(corpora, "_DOCUMENTS", 2)


TENSORS = {
    "plain": lambda x: x,
    "integers": lambda x: x.char(),
    "bfloat16": lambda x: x.bfloat16(),
    "requires_grad": lambda x: x.requires_grad_() * 1,
    "coo": lambda x: x.to_sparse(),
    "csr": lambda x: x.float().to_sparse_csr(),
    "csc": lambda x: x.to_sparse_csc(),
    "blocks": lambda x: x.to_sparse_bsr((1, 5)),
    "hybrid": lambda x: x.to_sparse(1),
    "sparse bfloat16": lambda x: x.bfloat16().to_sparse().requires_grad_(),
}


@pytest.mark.parametrize("name", TENSORS)
def test_every_tensor_gives_the_same_at_every_entry_point(torch, name):
    assert_same_everywhere(TENSORS[name](torch.tensor(M)))


def test_tensors_keep_their_precision_their_zeros_and_their_masks(torch):
    x = torch.tensor(A)
    for dtype in (torch.float32, torch.float16, torch.bfloat16, torch.float8_e4m3fn):
        assert Reader().read(x.to(dtype)).sides[0].dtype == np.float32
    assert sparse.issparse(Reader().read(x.to_sparse()).sides[0])
    twice = torch.sparse_coo_tensor([[0, 0], [0, 0]], [100, 100], (1, 1), dtype=torch.int8)
    assert_reads(twice, np.array([[200.0]]))
    assert_reads(torch.masked.masked_tensor(x, x != 3), A[[0, 2]], missing="skip")
    with pytest.raises(ss.InputError, match="this Tensor cannot be read"):
        taken(x.to("meta"))


def test_tensors_serve_as_rows_cells_targets_weights_and_keys(torch):
    x = torch.tensor(A, requires_grad=True)
    for held in (list(x), [list(row) for row in x], [dict(enumerate(row)) for row in x]):
        assert_reads(held, A)
    assert_allclose(taken([(x, x[:, 0])]), A.T @ A[:, :1])
    sketch = ss.ExactProduct()
    sketch.update(x, weights=x[:, 0])
    assert_allclose(sketch.finalize(), A.T * A[:, 0] @ A)
    keyed, plain = ss.ProjectedProduct(4, seed=0), ss.ProjectedProduct(4, seed=0)
    keyed.update(x, keys=torch.arange(3))
    plain.update(A, keys=[0, 1, 2])
    assert_allclose(keyed.finalize(), plain.finalize())


@pytest.mark.parametrize("size", [None, 1, 4])
def test_a_loader_gives_x_or_a_pair(torch, size):
    data, x = torch.utils.data, torch.tensor(M)

    def loader(*fields):
        return data.DataLoader(data.TensorDataset(*fields), batch_size=size)

    for source in (loader(x), data.DataLoader(x, batch_size=size)):
        assert_allclose(taken(source), M.T @ M)
    assert_allclose(in_threads([loader(x)]), M.T @ M)
    values = ss.factorize(loader(x), 5, seed=0).singular_values
    assert_allclose(values, np.linalg.svd(M, compute_uv=False))
    assert_allclose(taken(loader(x, x[:, 0])), M.T @ M[:, :1])
    assert_allclose(taken(loader(x, x[:, :2])), M.T @ M[:, :2])
    assert_allclose(taken(loader(x[:, 0])), M[:, :1].T @ M[:, :1])
    for sketch, source in [(ss.QB(1), loader(x, x[:, 0])), (ss.ExactProduct(), loader(x, x, x))]:
        with pytest.raises(ss.InputError, match=r"\(batch\[0\] for batch in loader\)"):
            sketch.consume(source)
    assert_allclose(taken(batch[0] for batch in loader(x, x, x)), M.T @ M)


def test_a_loader_of_plain_lists_is_not_read_transposed(torch):
    loader = torch.utils.data.DataLoader(M.tolist(), batch_size=5)
    with pytest.raises(ss.InputError, match=r"torch\.stack\(batch, 1\)"):
        taken(loader)
    assert_allclose(taken(torch.stack(batch, 1) for batch in loader), M.T @ M)
    rows = torch.utils.data.DataLoader(torch.tensor(M), batch_size=2, collate_fn=list)
    assert_allclose(taken(rows), M.T @ M)
    with pytest.raises(ss.InputError, match=r"TensorDataset; .*DataLoader"):
        taken(torch.utils.data.TensorDataset(torch.tensor(M)))


@pytest.mark.parametrize("vector", [np.asarray, list])
def test_a_loader_of_dicts_gives_tables(torch, vector):
    samples = [{"id": "text", "v": vector(row[:4]), "y": row[4]} for row in M]
    loader = torch.utils.data.DataLoader(samples, batch_size=4)
    result = taken(loader, exclude="id")
    assert result.features == ("v[0]", "v[1]", "v[2]", "v[3]", "y")
    assert_allclose(result, M.T @ M)
    assert_allclose(taken(loader, features="v", targets="y"), M[:, :4].T @ M[:, 4:])
    if vector is np.asarray:
        assert_allclose(taken(iter(loader), exclude="id"), M.T @ M)
    with pytest.raises(ss.InputError, match="column 'id'"):
        taken(loader)


def test_a_hub_dataset_is_a_table(datasets):
    dataset = datasets.Dataset.from_dict({"text": ["t"] * len(M), "v": M.astype(np.float32)})
    assert_same_everywhere(dataset["v"])
    assert_same_everywhere(dataset.remove_columns("text"), by_columns=False)
    for held in (dataset, dataset.with_format("torch"), dataset.to_iterable_dataset()):
        assert_reads(held, M, exclude="text")
    assert_reads(dataset.with_format("numpy", columns=["v"]), M)
    assert_reads(dataset.select([5, 1]), M[[5, 1]], features="v")
    assert_reads(dataset.select([5, 1])["v"], M[[5, 1]])
    assert Reader().read(dataset["v"]).sides[0].dtype == np.float32
    assert_allclose(StreamingPCA(1).fit(dataset["v"]).mean_, M.mean(axis=0))


def test_a_hub_dataset_is_read_as_its_functions_make_it(datasets):
    dataset = datasets.Dataset.from_dict({"x": [1.0, 2.0]})
    doubled = dataset.with_transform(lambda batch: {"x": [2 * x for x in batch["x"]]})
    mapped = dataset.to_iterable_dataset().map(lambda row: {"x": 2 * row["x"]})
    for held in (doubled, mapped):
        assert_allclose(taken(held), [[20]])
    features = datasets.Features({"m": datasets.Array2D((1, 2), "float32")})
    assert_reads(datasets.Dataset.from_dict({"m": A[:, None]}, features), A)


def test_a_gensim_corpus_is_sparse_rows(gensim, tmp_path):
    dense = gensim.matutils.corpus2dense(CORPUS, 3)
    gensim.corpora.MmCorpus.serialize(str(tmp_path / "c.mm"), CORPUS)
    stored = gensim.corpora.MmCorpus(str(tmp_path / "c.mm"))
    unchanged = gensim.models.TfidfModel(CORPUS, wglobal=lambda *_: 1, normalize=False)[stored]
    for corpus in (stored, stored[0:3], unchanged, gensim.matutils.Dense2Corpus(dense)):
        assert_reads(corpus, dense.T.astype(float))
        result = ss.factorize(corpus, 3, seed=0)
        assert_allclose(result.singular_values, [4.583, 2.923, 1.568], atol=1e-3)
    assert_same_everywhere(gensim.matutils.Sparse2Corpus(sparse.csc_matrix(M.T)), by_columns=False)
    growing = gensim.utils.ClippedCorpus([[], [(0, 1)], [(2, 2)]])
    assert_allclose(taken(growing), np.diag([1, 0, 4]))


def test_safetensors_in_bfloat16(torch, tmp_path):
    from safetensors.torch import save_file

    save_file({"w": -torch.eye(3).bfloat16() - 0.5}, tmp_path / "m.safetensors")
    sketch = ss.ExactProduct()
    sketch.consume(tmp_path / "m.safetensors")
    assert_allclose(sketch.finalize(), (np.eye(3) + 0.5) @ (np.eye(3) + 0.5))


def test_the_advice_for_a_dataset_works(torch):
    dataset = torch.utils.data.TensorDataset(torch.tensor(M))
    with refused(lambda: taken(dataset)) as advice:
        found = taken(torch.utils.data.DataLoader(dataset, batch_size=1024)).to_array()
        advice.follow("give torch.utils.data.DataLoader(x, batch_size=1024)", found, M.T @ M)


def test_the_advice_for_a_corpus_works(gensim, tmp_path):
    (tmp_path / "texts").write_text("apple berry apple\nberry\n")
    corpus = gensim.corpora.TextCorpus(str(tmp_path / "texts"), metadata=True)

    class Texts(gensim.interfaces.CorpusABC):
        def __iter__(self):
            return iter([["apple", "berry", "apple"], ["berry"]])

    expected = [[4.0, 2], [2, 2]]
    for source in (corpus, Texts()):
        with refused(lambda source=source: taken(source), "not a list of") as advice:
            corpus.metadata = False
            advice.follow("turn off its metadata", taken(corpus).to_array(), expected)
            found = taken(map(dict, map(corpus.dictionary.doc2bow, Texts()))).to_array()
            advice.follow("convert texts with dictionary.doc2bow", found, expected)
