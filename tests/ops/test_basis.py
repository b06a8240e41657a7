import pytest
import torch

from torch_mixed_mssl.ops.basis import Basis
from torch_mixed_mssl.ops.coupling import couple

ROWS = torch.arange(60)


def matrix_of(basis):
    return basis @ torch.eye(basis.size, dtype=torch.float64)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def test_products_are_those_of_the_matrix():
    slope, table, values = normal(60), normal(7, 3), normal(2, 60)
    indicators = torch.nn.functional.one_hot(ROWS % 7).double()
    for basis, matrix in (
        (Basis.groups(ROWS % 7), indicators),
        (Basis.groups(ROWS % 7, slope=slope), indicators * slope[:, None]),
        (Basis.dense(table, ROWS % 7), table[ROWS % 7]),
    ):
        torch.testing.assert_close(matrix_of(basis), matrix)
        torch.testing.assert_close(basis.collect(values), values @ matrix)
        torch.testing.assert_close(basis.squared.collect(values), values @ matrix.square())


def test_a_singular_kernel_gives_a_basis_of_its_rank():
    root = normal(9, 4)
    matrix = matrix_of(Basis.from_kernel(root @ root.mT))
    assert matrix.shape == (9, 4)
    torch.testing.assert_close(matrix @ matrix.mT, root @ root.mT)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Basis.groups(torch.tensor([0.0, 1.0])), "must be integers"),
        (lambda: Basis.groups(torch.tensor([0, 3]), 3), "runs from 0 to 3"),
        (lambda: Basis.dense(ROWS), "use Basis.groups"),
        (lambda: Basis.from_kernel(torch.ones(3, 3).triu()), "symmetric"),
        (lambda: Basis.from_kernel(1 - torch.eye(3)), "semi-definite"),
        (lambda: Basis.groups(ROWS % 3) @ torch.ones(4, 2), r"shape \(..., 3, q\)"),
    ],
)
def test_bad_bases_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "num_blocks"),
    [
        (lambda: [Basis.groups(ROWS // 25), Basis.groups(ROWS // 5)], 3),
        (lambda: [Basis.groups(ROWS // 5), Basis.groups(ROWS // 5, slope=normal(60))], 12),
        (
            lambda: [
                Basis.groups(ROWS % 7, 8),
                Basis.dense(normal(60, 4)),
                Basis.groups(ROWS // 5),
            ],
            1,
        ),
    ],
    ids=["nested", "slopes", "crossed"],
)
def test_a_coupling_solves_the_dense_system(build, num_blocks):
    weights = torch.rand(60, dtype=torch.float64)
    bases = [basis.orthogonalized(weights)[0] for basis in build()]
    columns = torch.cat([matrix_of(basis) for basis in bases], 1) * weights.sqrt()[:, None]
    columns = torch.nn.functional.normalize(columns, dim=0)
    scale, right = normal(2, columns.shape[1]).exp() * columns.any(0), normal(2, columns.shape[1])
    system = (
        torch.eye(columns.shape[1]) + scale[..., None] * (columns.mT @ columns) * scale[:, None]
    )
    (coupling,) = couple(bases, weights, 2)
    factor = coupling.factor(scale)
    assert len(coupling.lead) == num_blocks
    torch.testing.assert_close(factor.solve(right, 0 * right), torch.linalg.solve(system, right))
    torch.testing.assert_close(factor.inverse_diagonal(right), system.inverse().diagonal(0, 1, 2))
    torch.testing.assert_close(factor.log_det, system.logdet())


def test_a_term_that_would_join_too_many_blocks_is_split_off():
    rows = torch.arange(20_000)
    bases = [Basis.groups(rows // 4), Basis.groups(rows % 3), Basis.groups(rows // 8)]
    assert [c.members for c in couple(bases, torch.ones(20_000), 10)] == [(0, 2)]
