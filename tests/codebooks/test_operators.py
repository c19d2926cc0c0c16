import cmath
import math

import pytest
import torch

from diffura.codebooks import DFTCodebook, GaborCodebook, GaussianCodebook
from diffura.codebooks.gabor import shortest_gabor_length
from diffura.codebooks.operators_kernel import array_operator
from diffura.errors import DiffuraError
from diffura.seeding import complex_normal, generator

CODEBOOKS = {
    "gaussian": lambda: GaussianCodebook(12, 40),
    "trainable": lambda: GaussianCodebook(12, 40, trainable=True),
    "gabor": lambda: GaborCodebook(11, 121),
    "gabor, truncated": lambda: GaborCodebook(13, 60),
    "gabor, spaced": lambda: GaborCodebook(13, 42, spacing=3),
    "dft": lambda: DFTCodebook(12, 40),
    "dft, tall": lambda: DFTCodebook(12, 5),
}


@pytest.fixture(params=CODEBOOKS)
def codebook(request):
    return CODEBOOKS[request.param]()


@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_forward_and_adjoint_equal_the_dense_matrix(codebook, batch):
    x = complex_normal((*batch, codebook.columns, 4), generator("x"))
    y = complex_normal((*batch, codebook.rows, 4), generator("y"))
    matrix = codebook.dense()
    torch.testing.assert_close(codebook(x), matrix @ x)
    torch.testing.assert_close(codebook.adjoint(y), matrix.mH @ y)
    torch.testing.assert_close(matrix.norm(dim=0), torch.ones(codebook.columns))


def test_the_adjoint_is_the_gradient_in_double_precision(codebook):
    codebook = codebook.double()
    x = complex_normal((codebook.columns, 2), generator("x")).cdouble().requires_grad_()
    y = complex_normal((codebook.rows, 2), generator("y")).cdouble()
    (codebook(x).conj() * y).real.sum().backward()
    torch.testing.assert_close(x.grad, codebook.adjoint(y))


def test_gabor_is_the_printed_frame():
    n = 7
    printed = [
        [
            cmath.exp(2j * math.pi * ((t - shift) ** 3 - t * frequency) / n) / math.sqrt(n)
            for shift in range(n)
            for frequency in range(n)
        ]
        for t in range(n)
    ]
    torch.testing.assert_close(GaborCodebook(n, n * n).dense(), torch.tensor(printed))


@pytest.mark.parametrize("n", [5, 31, 431])
def test_gabor_columns_are_orthogonal_or_have_coherence_one_over_root_n(n):
    frame = GaborCodebook(n, n * n)
    chosen = torch.randperm(n * n, generator=generator("columns"))[: 25 if n < 100 else 3]
    products = frame.adjoint(frame.select(chosen).mT).abs()
    columns = torch.arange(n * n)[:, None]
    expected = torch.where(columns // n == chosen // n, (columns == chosen).float(), n**-0.5)
    torch.testing.assert_close(products, expected)


def test_the_shortest_lengths_are_the_papers():
    assert [shortest_gabor_length(m) for m in (5 << 12, 9 << 14, 11 << 14)] == [149, 389, 431]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((150, 100), "prime.*151"),
        ((3, 4), "prime"),
        ((7, 50), "49 columns"),
        ((7, 22, 2), "21 col"),
    ],
)
def test_an_impossible_gabor_frame_is_refused(arguments, cause):
    with pytest.raises(DiffuraError, match=cause):
        GaborCodebook(*arguments)


@pytest.mark.parametrize("short", [0, 1000])
@pytest.mark.parametrize(("rows", "columns"), [(5, 25), (31, 900), (67, 1700)])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("every", [1, 7])
def test_the_fused_gabor_operators_equal_the_dense_matrix(
    rows, columns, real, short, every, monkeypatch
):
    monkeypatch.setattr("diffura.codebooks.operators_kernel.SHORT_GABOR", short)
    codebook = GaborCodebook(rows, columns)
    operator, matrix = array_operator(codebook, 2, real), codebook.dense()
    x, z = (complex_normal((size, 2), generator("fused")) for size in (columns, rows))
    kept = (lambda each: each.real) if real else (lambda each: each)
    x[torch.arange(columns) % every > 0] *= 1e-7
    operator.x[:, :columns] = kept(x).mT
    found = [operator.forward(1e-10), operator.adjoint(z.numpy())[:, :columns].T]
    expected = [matrix @ kept(x).to(x), kept(matrix.mH @ z)]
    torch.testing.assert_close(list(map(torch.from_numpy, found)), expected, atol=1e-4, rtol=1e-4)
