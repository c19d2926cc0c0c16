"""A receiver that needs no feedback: it separates collided users from their data."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffura.errors import DiffuraWarning, require_choice, require_int, require_memory, require_real
from diffura.inference.activity.detector import PreambleDetector
from diffura.inference.mimo.bilinear_constants import BilinearConstants
from diffura.iteration.batches import in_batches
from diffura.schemes.base import Decoded
from diffura.schemes.cs_ldpc.base import PreambleReceiver
from diffura.schemes.cs_ldpc.decoder import DataDecoder, MessageSettings
from diffura.schemes.cs_ldpc.encoder import CsLdpcEncoder
from diffura.schemes.cs_ldpc.enhanced.bilinear_passes import BilinearAmpSettings, BilinearPasses
from diffura.schemes.cs_ldpc.enhanced.lmmse import TurboDecoder
from diffura.schemes.cs_ldpc.enhanced.lmmse_passes import LmmsePasses
from diffura.schemes.cs_ldpc.lists import Found, SoftPasses, Unrolled

METHODS = ("auto", "bilinear_amp", "lmmse")


class EnhancedReceiver(PreambleReceiver):
    """Up to `passes` times: detect in what the decoded users leave, then decode for `steps`.

    A preamble is tried if its log-odds are above `least_log_odds`; the code and the evidence test
    reject the wrong ones. Where the checks stay unmet, a search offers a codeword, which needs
    `search_log_odds`. `method` chooses `BilinearPasses`, whose settings are `crowd`, or
    `LmmsePasses`.
    """

    settings_that_fall_back = ("method", "passes")

    def __init__(
        self,
        encoder: CsLdpcEncoder,
        users: int,
        antennas: int,
        steps: int = 15,
        passes: int = 8,
        least_log_odds: float = -4.0,
        search_log_odds: float | None = 3.0,
        detector: PreambleDetector | None = None,
        messages: MessageSettings | None = None,
        loss_passes: int = 1,
        crowd: BilinearAmpSettings | None = None,
        method: str = "auto",
    ) -> None:
        detector = detector or PreambleDetector("amp", damping=0.8)
        super().__init__(encoder, users, antennas, detector, loss_passes)
        self.passes = require_int("receiver.passes", passes, 1, 1000)
        self.least_log_odds = require_real("receiver.least_log_odds", least_log_odds)
        self.search_log_odds = search_log_odds
        if search_log_odds is not None:
            require_real("receiver.search_log_odds", search_log_odds)
        self.turbo = TurboDecoder(encoder, DataDecoder(encoder.code, steps, messages))
        self.crowd_settings, self.method = crowd, require_choice("receiver.method", method, METHODS)
        self._require_memory(1, "cpu")
        self.bilinear = self.crowd and BilinearConstants(steps, self.crowd.damping)
        usual = crowd and BilinearAmpSettings(crowd.least_antennas)
        if self.crowd is None and usual and crowd not in (usual, replace(usual, focus_users=None)):
            message = "receiver.crowd.* has no effect here; add receiver.method=bilinear_amp"
            warnings.warn(message, DiffuraWarning, stacklevel=2)

    @property
    def form(self) -> str:
        """`method`. "auto" takes bilinear AMP with many antennas and preambles like noise."""
        if self.method != "auto":
            return self.method
        settings, codebook = self.crowd_settings, self.encoder.codebook
        few = settings is None or self.antennas < settings.least_antennas
        return "lmmse" if few or codebook.ill_conditioned or codebook.twin_share else "bilinear_amp"

    @property
    def crowd(self) -> BilinearAmpSettings | None:
        """The settings of bilinear AMP, if that is the `form`."""
        return None if self.form == "lmmse" else self.crowd_settings or BilinearAmpSettings()

    @property
    def revision(self) -> int:
        """Bilinear AMP adds 1 with a gain prior, which used to choose LMMSE, and 2 with focus."""
        if (settings := self.crowd) is None:
            return 4
        return 4 + (self.detector.gain_prior is not None) + 2 * settings.focuses(self.users)

    @staticmethod
    def implied_settings(settings: dict[str, Any]) -> dict[str, Any]:
        """What settings from before the key `method` meant by a gain prior."""
        detector = settings.get("detector")
        has_prior = isinstance(detector, dict) and detector.get("components")
        return {"method": "lmmse"} if has_prior else {}

    def outer_loop(self, n0: float, soft: SoftPasses | None = None) -> BilinearPasses | LmmsePasses:
        """The passes of this `form`, for one decoding. `soft` collects their values."""
        passes = self.passes if soft is None else min(self.passes, self.loss_passes)
        given = (self, self.turbo, n0, passes, self.least_log_odds, self.search_log_odds, soft)
        if (settings := self.crowd) is None:
            return LmmsePasses(*given)
        constants = self.bilinear or BilinearConstants(1, settings.damping)  # if `method` changed
        return BilinearPasses(*given, settings=settings, constants=constants)

    def decode(self, y: Tensor, n0: float) -> Decoded:
        """A frame leaves once it has all its users, or once its passes find no more."""
        return self.listed(in_batches(self._decode, y, n0))

    def unroll_batch(self, y: Tensor, n0: float) -> Unrolled:
        """The first pass."""
        y, n0 = self.checked(y, n0)
        self._require_memory(len(y), y.device)
        return self.outer_loop(n0).unroll(y)

    def unroll_passes(self, y: Tensor, n0: float) -> SoftPasses:
        """Decode, and keep the soft values of `loss_passes` passes."""
        self._decode(*self.checked(y, n0), soft := SoftPasses([], []))
        return soft

    def _decode(self, y: Tensor, n0: float, soft: SoftPasses | None = None) -> Found:
        self._require_memory(len(y), y.device)
        return self.outer_loop(n0, soft).run(y)

    def _require_memory(self, frames: int, device: torch.device | str) -> None:
        what = f"decoding {self.users} users" + (f" in {frames} frames" if frames > 1 else "")
        require_memory(what, 256 * frames * self.users * (self.users + self.channel_uses), device)
