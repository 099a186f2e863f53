import copy
import pickle

import numpy as np
import pytest

import fastgnet as fg

torch = pytest.importorskip("torch")
steady_state, GNetworkLayer = fg.torch.steady_state, fg.torch.GNetworkLayer


def leaves(*arrays, dtype=torch.float64):
    return [torch.tensor(array, dtype=dtype, requires_grad=True) for array in arrays]


def network(n=3, batch=(), stack=()):
    random = np.random.default_rng(n)
    w_plus, w_minus = random.uniform(0.1, 0.5, (2, *stack, n, n))
    mu = (w_plus + w_minus).sum(-1) + 1
    return [w_plus, w_minus, mu, random.uniform(0.1, 0.8, (*batch, n)), random.uniform(0.1, 0.3, n)]


def unrolled(w_plus, w_minus, mu, plus, minus):
    q = torch.zeros_like(plus)
    for _ in range(150):
        q = ((plus + q @ w_plus) / (mu + minus + q @ w_minus)).clamp(max=1)
    return q


@pytest.mark.parametrize(("batch", "stack"), [((), ()), ((9,), ()), ((2,), (2,)), ((3, 1), (2,))])
def test_gradcheck(batch, stack):
    assert torch.autograd.gradcheck(steady_state, leaves(*network(3, batch, stack)))


def test_gradcheck_of_inputs_that_broadcast_along_the_queues():
    w_plus, *_ = network()
    assert torch.autograd.gradcheck(steady_state, leaves(w_plus, 0.2, 3.0, [[0.3], [0.5]], [0.1]))


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_gradcheck_on_the_edge_of_the_valid_networks(closed, batch):
    w_plus, w_minus, _, plus, _ = network(4, batch)
    w_plus, w_minus = w_plus * (1 - np.eye(4)), np.triu(w_minus)
    plus[..., 1] = 0
    mu = (w_plus + w_minus).sum(1) + np.array([0, 0, 0, not closed])
    assert torch.autograd.gradcheck(
        steady_state, leaves(w_plus, w_minus, mu, plus / 8, np.zeros(4)), atol=1e-6
    )


def test_just_past_the_edge_the_equation_still_holds():
    w_plus, w_minus, _, plus, minus = network()
    w_plus[0, 1] = minus[2] = -5e-6
    inputs = leaves(w_plus, w_minus, (w_plus + w_minus).sum(1) - 5e-6, plus / 4, minus)
    torch.testing.assert_close(steady_state(*inputs), unrolled(*inputs), rtol=1e-12, atol=0)
    with pytest.raises(fg.InvalidModelError, match="negative"):
        steady_state(*(tensor.detach() for tensor in inputs))


@pytest.mark.parametrize(
    ("place", "value", "words"),
    [
        (0, -1e-3, "w_plus.*negative"),
        (1, 9.0, "above mu"),
        (2, 0.0, "mu"),
        (3, np.nan, "NaN"),
        (4, np.inf, "finite"),
    ],
)
def test_invalid_networks_are_refused(place, value, words):
    arrays = network()
    arrays[place].flat[1] = value
    with pytest.raises(fg.InvalidModelError, match=words):
        steady_state(*leaves(*arrays))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-5)])
def test_values_and_gradients_match_autograd_through_sweeps(dtype, tolerance):
    arrays = network(12, (19,))
    arrays[3][::2, 0] = 40
    ours, theirs = leaves(*arrays, dtype=dtype), leaves(*arrays)
    q, expected = steady_state(*ours), unrolled(*theirs)
    assert q.dtype == dtype
    assert (q[::2, 0] == 1).all()
    for result in (q, expected):
        result.square().sum().backward()
    for found, wanted in zip(
        [q, *(t.grad for t in ours)], [expected, *(t.grad for t in theirs)], strict=True
    ):
        torch.testing.assert_close(found, wanted.to(dtype), rtol=tolerance, atol=tolerance)


def test_arrays_numbers_views_and_empty_batches():
    w_plus, w_minus, mu, plus, _ = network(3, (4,))
    expected = fg.GNetwork.from_weights(w_plus, w_minus, mu).solve(plus).q
    view = torch.tensor(w_plus.T.copy()).T
    q = steady_state(view, w_minus.tolist(), mu, plus, q0=torch.full((3,), 0.5), workers=2)
    np.testing.assert_allclose(q, expected, rtol=1e-12)
    inputs = leaves(*network(3, (0,)))
    steady_state(*inputs).sum().backward()
    assert not inputs[0].grad.any()


def test_in_place_changes_do_not_reach_the_backward_pass():
    expected = torch.autograd.grad(steady_state(*(inputs := leaves(*network(3, (2,))))).sum(), inputs)
    q = steady_state(*inputs)
    loss = q.sum()
    with torch.no_grad():
        for tensor in (q, *inputs):
            tensor.mul_(0.3)
    for _ in range(2):
        torch.testing.assert_close(torch.autograd.grad(loss, inputs, retain_graph=True), expected)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_no_graph_is_built_without_gradients(mode):
    with mode():
        assert not steady_state(*leaves(*network())).requires_grad


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (torch.Tensor.half, r"w_plus\.float"),
        (torch.Tensor.bfloat16, r"w_plus\.float"),
        (torch.Tensor.to_sparse, "to_dense"),
        (torch.Tensor.cfloat, "complex"),
        (lambda tensor: tensor.to("meta"), r"w_plus\.cpu"),
    ],
)
def test_unsupported_tensors_are_named(change, words):
    w_plus, *rest = leaves(*network())
    with pytest.raises(fg.InvalidModelError, match=words):
        steady_state(change(w_plus), *rest)


def test_second_derivatives_are_refused():
    inputs = leaves(*network())
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(steady_state(*inputs).sum(), inputs, create_graph=True)


@pytest.mark.slow
def test_a_compiled_model_calls_the_solver():
    layer, arrivals = GNetworkLayer(3), torch.rand(4, 3)
    q = torch.compile(layer, backend="eager")(arrivals)
    torch.testing.assert_close(q, layer(arrivals))
    assert q.requires_grad


def test_a_layer_learns_another_layer():
    torch.manual_seed(0)
    teacher, layer, arrivals = GNetworkLayer(5), GNetworkLayer(5), torch.rand(64, 5)
    targets, optimiser, losses = teacher(arrivals).detach(), torch.optim.Adam(layer.parameters(), 0.05), []
    for _ in range(200):
        optimiser.zero_grad()
        loss = (layer(arrivals) - targets).square().mean()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 100
    for twin in (pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)):
        assert torch.equal(twin(arrivals), layer(arrivals))


@pytest.mark.parametrize("size", [1e2, 1e4, 1e30])
def test_a_layer_is_valid_for_any_parameters(size):
    torch.manual_seed(1)
    mask = torch.rand(6, 6) < 0.6
    layer = GNetworkLayer(6, mask=mask)
    for parameter in layer.parameters():
        parameter.data.normal_(std=size)
    q = layer(torch.rand(9, 6))
    q.sum().backward()
    assert q.dtype == torch.float32
    assert ((q >= 0) & (q <= 1)).all()
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())
    assert not layer.rates()[0][~mask].any()


def test_bad_layers_are_refused():
    with pytest.raises(fg.InvalidModelError, match="mask has shape"):
        GNetworkLayer(3, mask=np.ones((2, 2)))
    with pytest.raises(fg.InvalidModelError, match=r"layer\.float"):
        GNetworkLayer(3).half()(torch.ones(3))
