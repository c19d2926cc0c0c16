import pytest

import diffura
from diffura.errors import DiffuraError
from diffura.schemes.odma.designs import choose_design
from diffura.tasks.recordings import send_alike
from tests.schemes.easy import assert_decodes


@pytest.mark.parametrize(
    ("bits", "uses", "users", "ebn0_db"),
    [(8, 40, 1, 12), (16, 500, 3, 10), (32, 64, 1, 10), (50, 1001, 12, 6), (200, 1500, 12, 4)],
)
def test_an_easy_case_decodes_at_other_sizes(bits, uses, users, ebn0_db):
    sizes = f"scheme.message_bits={bits} scheme.channel_uses={uses}"
    assert_decodes(f"scheme=odma {sizes} users={users} ebn0_db={ebn0_db}", frames=2)


@pytest.mark.parametrize(("users", "ebn0_db"), [(200, 1.3), (400, 30)])
def test_a_frame_of_the_benchmark_decodes(users, ebn0_db):
    assert_decodes(f"scheme=odma users={users} ebn0_db={ebn0_db}", frames=1, at_most=0.05)


def test_every_load_has_a_design_whose_powers_have_a_mean_of_one():
    for users in range(1, 402):
        design = choose_design(users)
        assert 17 <= design.pattern_bits <= 20
        mean = sum(s * 10 ** (p / 10) for p, s in zip(design.powers_db, design.shares, strict=True))
        assert mean == pytest.approx(1, abs=0.005)


def test_a_design_can_be_held_while_the_load_changes():
    sent = diffura.build("scheme=odma", "users=300")
    assert send_alike(sent, diffura.build("scheme=odma", "users=7", "scheme.design_users=300"))
    assert not send_alike(sent, diffura.build("scheme=odma", "users=200"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("channel=rayleigh", "needs channel=awgn"),
        ("scheme.channel_uses=100", "at least channel_uses"),
        ("scheme.message_bits=4", "message_bits"),
        ("scheme.pattern_bits=30", "pattern_bits"),
        ("scheme.message_bits=20 scheme.pattern_bits=15 scheme.generators=[561,753]", "memory"),
        ("scheme.powers_db=3", "powers_db must be a list"),
        ("scheme.powers_db=[0,2] scheme.shares=[1]", "shares must be a list"),
        ("scheme.powers_db=[0,2] scheme.shares=[1,-1]", "shares must be"),
        ("receiver.pool=0.5", "receiver.pool"),
    ],
)
def test_what_cannot_work_is_refused(words, message):
    with pytest.raises(DiffuraError, match=message):
        diffura.build("scheme=odma", *words.split())
