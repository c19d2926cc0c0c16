"""The learnable constants of a step of bilinear AMP, and the pace that guards it."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from diffura.inference.mimo.bilinear_state import Residuals
from diffura.parameters import Bounded, Damping, Positive

_WIDTH = 0.05  # of the soft gate on a rise of the noise, and of the soft limits of the pace


class BilinearConstants(nn.Module):
    """Those of the equations have a value a step, which is 1 or 0 where AMP's theory has none."""

    def __init__(self, steps: int, damping: float) -> None:
        super().__init__()

        def factor(name: str) -> Positive:
            return Positive(name, 1.0, steps, 0.1, 10)

        self.step_damping = Damping("receiver.crowd.damping", damping, steps)
        #: Factors on the Onsager terms of the two residuals, and on that of the gains.
        self.preamble_onsager = Bounded("preamble_onsager", 1.0, 0.0, 4.0, steps)
        self.data_onsager = Bounded("data_onsager", 1.0, 0.0, 4.0, steps)
        self.gain_onsager = Bounded("gain_onsager", 1.0, 0.0, 4.0, steps)
        #: Factors on the noise that is assumed in the two parts of a frame.
        self.preamble_noise, self.data_noise = factor("preamble_noise"), factor("data_noise")
        #: A factor on the posterior LLRs from which the soft symbols are made.
        self.sharpness = factor("sharpness")
        #: It is added to the log-odds that a candidate has sent.
        self.odds_shift = Bounded("odds_shift", 0.0, -10.0, 10.0, steps)
        #: A use's noise is at least this share of its residual's power, against local divergence.
        self.least_share = Bounded("least_share", 0.7, 0.0, 1.0)
        self.rising = Bounded("rising", 1.05, 1.0, 2.0)
        self.slowing = Bounded("slowing", 0.5, 0.1, 1.0)
        self.recovery = Bounded("recovery", 1.2, 1.0, 4.0)
        self.least_pace = Bounded("least_pace", 0.25, 0.01, 1.0)

    def pace(self, pace: Tensor, old: Residuals, fresh: Residuals) -> Tensor:
        """The next factor on the damping, [frames, 1, 1], from `least_pace` to 1.

        It is multiplied by `slowing` if a step raises the noise by the factor `rising`, and else
        by `recovery`. The gradient is that of a soft gate and soft limits.
        """
        before, after = (
            torch.cat([each.weights.mean(1)[:, None, None], each.head_precision], 2).detach()
            for each in (old, fresh)
        )
        after, least = self.rising() * after, self.least_pace()
        slower, faster = pace * self.slowing(), pace * self.recovery()
        hard = torch.where((after < before).any(2, keepdim=True), slower, faster)
        hard = hard.maximum(least).clamp_max(1).detach()
        if not torch.is_grad_enabled():
            return hard
        gate = ((before / after - 1).amax(2, keepdim=True) / _WIDTH).sigmoid()
        soft = least + softplus(faster.lerp(slower, gate) - least, 1 / _WIDTH)
        soft = 1 - softplus(1 - soft, 1 / _WIDTH)
        return hard + (soft - soft.detach())
