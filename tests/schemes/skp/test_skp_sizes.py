import random
import re
import warnings

import pytest
import torch

import diffura
from diffura.errors import DiffuraWarning
from diffura.schemes.skp import SKPEncoder, table_one
from diffura.schemes.skp.layout import choose_layout
from diffura.seeding import generator, random_bits
from tests.schemes.easy import assert_decodes

pytestmark = pytest.mark.filterwarnings("error::diffura.errors.DiffuraWarning")
RECEIVERS = ["paper", "learned", "enhanced", "genie"]


def sizes(bits, uses):
    return f"scheme=skp scheme.message_bits={bits} scheme.channel_uses={uses}"


def share_used(encoder):
    x = encoder(random_bits((1, 1, encoder.message_bits), generator("sizes")))
    assert x.abs().square().sum().item() == pytest.approx(encoder.message_bits, rel=1e-3)
    return encoder.rows * encoder.length / encoder.channel_uses


@pytest.mark.parametrize(
    ("bits", "uses", "keys"),
    [
        (32, 15000, {}),
        (200, 15000, {}),
        (128, 19200, {}),
        (200, 15000, {"segments": 8}),
        (100, 15000, {"crc_bits": 8, "generators": [5, 7]}),
    ],
)
def test_sizes_that_table_one_does_not_fit_fill_the_frame(bits, uses, keys):
    layout = choose_layout(50, bits, uses, **keys)
    assert share_used(SKPEncoder(layout, bits, uses)) >= 0.97
    assert all(getattr(layout, key) == value for key, value in keys.items())


def test_any_size_fills_the_frame_or_is_told_how():
    source = random.Random(0)
    for _ in range(100):
        bits, users = round(2 ** source.uniform(4, 11)), round(2 ** source.uniform(0, 10))
        uses = round(bits * 2 ** source.uniform(1, 9))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            layout = choose_layout(users, bits, uses)
        assert bool(caught) <= (layout == table_one(users))
        assert caught or share_used(SKPEncoder(layout, bits, uses)) >= 0.9


@pytest.mark.parametrize(("bits", "uses", "used"), [(50, 15000, 3960), (100, 30000, 14960)])
def test_a_row_that_fits_is_kept_and_the_warning_names_the_keys(bits, uses, used):
    words = sizes(bits, uses).split()
    with pytest.warns(DiffuraWarning, match=f"{used} of {uses}") as caught:
        kept = diffura.build(*words).encoder
    message = random_bits((1, 2, bits), generator("kept"))
    assert torch.equal(kept(message), SKPEncoder(table_one(50), bits, uses)(message))
    keys = re.findall(r"scheme\.\S+", str(caught[0].message))
    assert share_used(diffura.build(*words, *keys).encoder) >= 0.97


def test_a_message_too_short_for_its_frame_is_warned_of():
    with pytest.warns(DiffuraWarning, match="8 bits fill no more than"):
        choose_layout(2, 8, 15000)


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_easy_cases_of_seeded_sizes_decode(receiver):
    source = random.Random(receiver)
    for low in (5, 6, 7):
        bits = round(2 ** source.uniform(low, low + 1))
        uses = round(bits * 2 ** source.uniform(4.5, 6))
        point = (
            f"users={source.randint(1, 6)} ebn0_db={source.choice([10, 40, 90])} "
            f"channel.antennas={source.choice([1, 2, 16])}"
        )
        assert_decodes(f"{sizes(bits, uses)} receiver={receiver} {point}", frames=1)


@pytest.mark.parametrize("receiver", RECEIVERS[:3])
@pytest.mark.parametrize(("bits", "uses", "users"), [(16, 8000, 1), (24, 30000, 2)])
def test_short_messages_in_many_rows_decode(receiver, bits, uses, users):
    assert_decodes(f"{sizes(bits, uses)} receiver={receiver} users={users} ebn0_db=30", frames=1)


def test_enhanced_repairs_users_whose_rows_it_has_mixed_up():
    assert_decodes(f"{sizes(64, 3000)} receiver=enhanced users=60 ebn0_db=30", frames=3)


def test_an_empty_term_is_no_packet_however_short_the_message():
    link = diffura.build(*sizes(24, 400).split(), "users=1")
    assert not link.receiver(torch.zeros(1, 400, 1, dtype=torch.complex64), 0.1).valid.any()
