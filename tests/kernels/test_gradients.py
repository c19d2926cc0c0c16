import weakref

import torch

from diffura.kernels.gradients import recomputed


def test_nested_recomputation_drops_the_states_between_and_gives_autograd_s_gradient():
    start, weight = torch.linspace(-1, 1, 5).requires_grad_(), torch.tensor(0.7).requires_grad_()
    states = []

    def step(state, count):
        states.append(weakref.ref(new := (weight * state[0]).sin() + count * state[1].cos()))
        return [new, state[0] * new]

    def loss(call):
        def three(state):
            for count in range(3):
                state = call(step, state, count)
            return state

        return call(three, call(three, [start, start]))[1].sum()

    expected = torch.autograd.grad(loss(lambda f, *inputs: f(*inputs)), (start, weight))
    states.clear()
    found = loss(recomputed)
    assert [state() is not None for state in states] == [False, False, True, False, False, False]
    for _ in range(2):
        gradients = torch.autograd.grad(found, (start, weight), retain_graph=True)
        torch.testing.assert_close(gradients, expected)
