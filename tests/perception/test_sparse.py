"""The sparse network's parts, against torch's dense ones."""

import numpy as np
import pytest
import torch
from torch.nn import functional

from polecast.learning.sparse_loss import _batched
from polecast.perception.columns import BOX_OUTPUTS
from polecast.perception.config import PRESETS, ModelConfig
from polecast.perception.decoding import voted_proposals
from polecast.perception.sparse_grid import build_sparse_grid, flat_inputs
from polecast.perception.sparse_network import SparseBlock, SparseNetwork

CONFIG = ModelConfig(preset=PRESETS["sparse"], classes={"car": ["car"]}, range_m=50)


def random_grid(seed, count=300):
    points = np.random.default_rng(seed).uniform(-5, 5, (count, 8)).astype("f4")
    points[:, 2] = np.abs(points[:, 2])
    return points, build_sparse_grid(points, 0.25, 4)


def run(network, inputs):
    return network(*map(torch.from_numpy, inputs.values()))[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_block_and_its_gradients_are_those_of_a_dense_convolution(seed):
    torch.manual_seed(seed)
    _, grid = random_grid(seed)
    block = SparseBlock(6).double()
    rows = torch.randn(len(grid.centres_m), 6, dtype=torch.float64, requires_grad=True)
    ours = block(rows, torch.from_numpy(grid.levels[0].neighbours))

    row, column = np.floor(grid.centres_m / 0.5).astype(int).T + 12
    canvas = torch.zeros(24, 24, 6, dtype=torch.float64)
    canvas[row, column] = rows
    kernel = block.kernel.weight.view(6, 3, 3, 6).permute(0, 3, 1, 2)
    dense = functional.conv2d(canvas.permute(2, 0, 1), kernel, padding=1).permute(1, 2, 0)
    theirs = (rows + block.norm(dense[row, column])).relu()

    torch.testing.assert_close(ours, theirs)
    wanted = (rows, block.kernel.weight)
    gradients = [torch.autograd.grad((one**2).sum(), wanted) for one in (ours, theirs)]
    torch.testing.assert_close(*gradients)


def test_the_whole_networks_gradient_agrees_with_finite_differences():
    torch.manual_seed(0)
    network = SparseNetwork(CONFIG).double()
    network.head.float()
    _, grid = random_grid(0, 40)
    features, *tables = map(torch.from_numpy, flat_inputs(grid.features, grid.levels).values())
    features = features.double().requires_grad_()
    seen = []
    network.neck.register_forward_hook(lambda module, inputs, output: seen.append(output.sum()))
    direction = 1e-7 * torch.randn_like(features)
    for shift in (0, direction):
        network(features + shift, *tables)
    (gradient,) = torch.autograd.grad(seen[0], features)
    expected = (gradient * direction).sum().item()
    assert (seen[1] - seen[0]).item() == pytest.approx(expected, rel=1e-3)


def test_each_point_lies_in_its_cell():
    points, grid = random_grid(1)
    has_cell = grid.cell_of_point >= 0
    assert has_cell[(points[:, 2] > 0.23) & (points[:, 2] < 4.3)].all()
    offsets_m = points[has_cell, :2] - grid.centres_m[grid.cell_of_point[has_cell]]
    assert np.abs(offsets_m).max() <= 0.25


def test_the_grids_of_a_batch_do_not_see_each_other():
    network = SparseNetwork(CONFIG)
    grids = [random_grid(seed, count)[1] for seed, count in enumerate((200, 0, 90))]
    alone = [run(network, flat_inputs(one.features, one.levels)) for one in grids[::2]]
    together = run(network, _batched(grids))
    torch.testing.assert_close(together[: sum(map(len, alone))], torch.cat(alone))


def test_the_votes_of_two_cars_give_two_boxes():
    rng = np.random.default_rng(0)
    cars = np.array([[10, 0, 0.75, 4.5, 1.8, 1.5, 0.0], [10, 2.5, 0.75, 4.5, 1.8, 1.5, 0.0]])
    votes = np.repeat(cars, 40, axis=0)
    centres_m = votes[:, :2] + rng.uniform(-1, 1, (80, 2))
    outputs = np.zeros((80, 1 + BOX_OUTPUTS))
    outputs[:, 1:3] = votes[:, :2] - centres_m + rng.normal(0, 0.15, (80, 2))
    outputs[:, 3:7] = np.column_stack([votes[:, 2], np.log(votes[:, 3:6])])
    outputs[:, 8] = 1  # the cosine of twice the yaw
    outputs[:, -1] = -np.abs(outputs[:, 1:3] + centres_m - votes[:, :2]).sum(axis=1)  # the IoU
    boxes = voted_proposals(outputs, centres_m, 10, 0.1)[0].boxes
    np.testing.assert_allclose(boxes[np.argsort(boxes[:, 1])], cars, atol=0.08)
