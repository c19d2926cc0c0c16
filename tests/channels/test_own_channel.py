"""Whatever a user replaces on a channel or on an encoder is what sends the frames."""

import copy

import pytest
import torch

import diffura
from benchmarks.links import SMALL
from diffura.channels import AWGN, Channel, Rayleigh
from diffura.configuration.composing import options
from diffura.configuration.training import beyond_papers
from diffura.errors import DiffuraError, DiffuraWarning
from diffura.evaluation.counting import Simulation
from diffura.evaluation.references import converse_of
from diffura.kernels import is_stock

pytestmark = pytest.mark.filterwarnings("ignore::diffura.errors.DiffuraWarning")
METHODS = ["draw_gains", "superpose", "draw_noise", "sample", "add_noise", "forward"]


def small(scheme, *words):
    return diffura.build(f"scheme={scheme}", *SMALL[scheme].split(), "users=2", *words)


@pytest.fixture(scope="module", params=options("scheme"))
def stock(request):
    return small(request.param)


def changed(link, part, method, change, how="subclass"):
    """A copy of the link in which `change` follows a method of its channel or encoder."""
    link = copy.deepcopy(link)
    module = getattr(link, part)
    kind, bound = type(module), getattr(module, method)

    def override(self, *arguments):
        return change(getattr(kind, method)(self, *arguments))

    if how == "subclass":
        module.__class__ = type("Own", (kind,), {method: override, "__module__": __name__})
    elif how == "attribute":
        setattr(module, method, lambda *arguments: change(bound(*arguments)))
    else:
        module.register_forward_hook(lambda _module, _inputs, output: change(output))
    return link


WAYS = [
    *(("channel", method, how) for method in METHODS for how in ("subclass", "attribute")),
    ("channel", "forward", "hook"),
    ("encoder", "forward", "hook"),
    ("encoder", "encode", "subclass"),
    ("encoder", "encode", "attribute"),
]


def test_a_replaced_part_shapes_the_frames_and_one_that_does_nothing_keeps_them(stock):
    assert is_stock(stock.channel, stock.encoder)
    assert stock.revision == 0
    frames = stock.simulate(10, [0, 1])
    named = () if frames.senders is None else (frames.senders,)
    y, clean = frames.y, stock.encoder(frames.bits, *named).mT @ frames.gains
    for part, method, how in WAYS:
        signal = method in ("draw_gains", "superpose") or part == "encoder"
        expected = y + clean if signal else 2 * y - clean if method == "draw_noise" else 2 * y
        for factor, wanted in ((1, y), (2, expected)):
            link = changed(stock, part, method, lambda out, factor=factor: factor * out, how)
            assert torch.allclose(link.simulate(10, [0, 1]).y, wanted, atol=1e-3), (method, how)


def test_a_broken_channel_ruins_the_error_rate(stock):
    def missed(link):
        return sum(Simulation(link, 20).count([0]).metrics["pupe"][0])

    assert missed(stock) == 0
    assert missed(changed(stock, "channel", "superpose", torch.zeros_like)) == 2


@pytest.mark.parametrize("method", ["superpose", "add_noise", "forward"])
def test_a_poisson_load_goes_through_the_channel_even_when_nobody_sends(method):
    link = small("odma", "traffic=poisson", "users=1")
    plain = link.simulate(10, range(8), stream="train")
    assert not plain.active.any(1).all()
    own = changed(link, "channel", method, lambda out: out + 5).simulate(10, range(8), 0, "train")
    assert torch.allclose(own.y, plain.y + 5, atol=1e-4)


def test_another_stock_channel_is_used_too():
    link = small("skp")
    link.channel = Rayleigh()
    frames = link.simulate(100, [0])
    assert torch.allclose(frames.y, link.encoder(frames.bits).mT @ frames.gains, atol=1e-3)


def test_a_retransmission_goes_through_a_hook_with_the_gains_of_its_frame():
    link, heard = small("cs_ldpc", "scheme.preamble_bits=5", "users=8"), []
    plain = link.receive(link.simulate(20, [0]))
    link.channel.register_forward_hook(lambda _module, _inputs, y: heard.append(y.shape[1]))
    hooked = link.receive(link.simulate(20, [0]))
    assert heard == [150] + [32] * int(plain.rounds) != [150]
    assert torch.equal(hooked.bits, plain.bits)


def test_a_link_s_own_signals_are_called_or_else_it_is_told():
    link = small("tanner")

    class Loud(type(link)):
        def signals(self, bits, gains, senders):
            return 3 * super().signals(bits, gains, senders)

    y = link.simulate(100, [0]).y
    link.__class__ = Loud
    doubled = changed(link, "channel", "superpose", lambda out: 2 * out)
    assert torch.allclose(doubled.simulate(100, [0]).y, 6 * y, atol=1e-3)
    with pytest.warns(DiffuraWarning, match="Loud's signals and transmit are not called"):
        changed(link, "channel", "forward", lambda out: out, "hook").simulate(100, [0])


class Weak(Channel):
    fading = False

    def __init__(self, factor=1.0):
        super().__init__()
        self.factor = factor

    def superpose(self, x, gains):
        return self.factor * super().superpose(x, gains)


class Open(AWGN):
    def __init__(self, **radio):
        super().__init__(**radio)


class Misshapen(Channel):
    def draw_gains(self, users, source):
        return torch.ones(users)


@pytest.mark.usefixtures("no_plots")
def test_a_class_runs_from_the_command_line_under_its_own_name(tmp_path):
    words = ["scheme=odma", *SMALL["odma"].split(), "users=2", "ebn0_db=10"]
    words += ["frames=1", "workers=1", f"out={tmp_path}", f"channel._target_={__name__}.Weak"]
    rows = [diffura.run_table(*words, f"+channel.factor={factor}") for factor in (1, 0)]
    assert [row.missed[0] for row in rows] == [0, 2]
    assert (rows[0].channel[0], rows[0].revision[0][:10]) == (f"{__name__}.Weak", "ODMALink=1")
    assert (
        small("odma", f"channel._target_={__name__}.Open", "channel.adc_bits=3").channel.adc_bits
        == 3
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (f"channel._target_={__name__}.Weak", "unknown key 'channel.antennas'"),
        ("channel._target_=torch.nn.Identity", "must be a subclass of diffura.channels.Channel"),
        (f"channel._target_={__name__}.Misshapen", r"draw_gains must return .* \[2, 4\]"),
    ],
)
def test_a_class_that_does_not_fit_is_named(words, cause):
    with pytest.raises(DiffuraError, match=cause):
        small("tanner", words).simulate(10, [0])


def test_nothing_is_inferred_from_the_name_or_the_base_of_a_user_s_channel():
    link = small("odma")
    assert converse_of(link, 0.05) is not None
    assert converse_of(changed(link, "channel", "forward", lambda y: y, "hook"), 0.05) is None
    assert beyond_papers({"_target_": "mine.AWGN"})
    assert not beyond_papers({"_target_": "diffura.channels.AWGN"})
