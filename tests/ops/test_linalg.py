import torch

from torch_mixed_mssl.ops import linalg


def test_large_batches_are_solved_on_several_threads(device):
    root = torch.randn(2, 200, 400, dtype=torch.float64, device=device)
    matrix, threads = root @ root.mT, torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        solutions = linalg.solve(matrix, root), linalg.invert(matrix) @ root
    finally:
        torch.set_num_threads(threads)
    for solution in solutions:
        torch.testing.assert_close(matrix @ solution, root)
