import torch

from diffura.bits import int_to_bits
from diffura.codes.list_decoding import rival_words
from diffura.codes.tail_biting import TailBitingCode
from diffura.seeding import generator


def test_the_list_holds_the_two_likeliest_words():
    code = TailBitingCode([5, 7], 12)
    llr = 8 * (1 + torch.randn(100, 12, 2, generator=generator("list")))
    messages = int_to_bits(torch.arange(2**12), 12)
    likeliest = messages[(llr.flatten(1) @ (1.0 - 2 * code(messages)).flatten(1).T).topk(2).indices]
    words = rival_words(code, llr / 4, 12, None)
    held = (words[:, None] == likeliest[:, :, None]).all(-1).any(-1).float().mean(0)
    assert held[0] >= 0.97
    assert held[1] >= 0.85
