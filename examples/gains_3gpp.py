"""Gains for `channel=file`, from the 3GPP TR 38.901 models of Sionna (`pip install sionna-no-rt`).

    python examples/gains_3gpp.py gains.npy --antennas 30

Each row is one device in a sector, seen at one subcarrier of a linear array at 3.5 GHz. Path loss
is left out, as if power control made up for it; shadowing and the array's correlation remain.
"""

import argparse
from pathlib import Path

import numpy as np

CARRIER_HZ = 3.5e9
DEVICES_A_DROP = 200


def draw(scenario: str, antennas: int, realisations: int, seed: int) -> np.ndarray:
    """Complex [realisations, antennas]."""
    from sionna.phy import config
    from sionna.phy.channel import gen_single_sector_topology, tr38901

    config.seed = seed
    device = tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER_HZ)
    station = tr38901.PanelArray(1, antennas, "single", "V", "omni", CARRIER_HZ)
    kind = {"umi": tr38901.UMi, "uma": tr38901.UMa}[scenario]
    model = kind(CARRIER_HZ, "low", device, station, "uplink", enable_pathloss=False)
    drops = []
    while len(drops) * DEVICES_A_DROP < realisations:
        model.set_topology(*gen_single_sector_topology(DEVICES_A_DROP, 1, scenario))
        paths, _ = model(1, 1.0)  # [devices, 1, antennas, 1, 1, paths, 1]
        drops.append(paths.sum(-2).reshape(DEVICES_A_DROP, antennas).cpu().numpy())
    return np.concatenate(drops)[:realisations]


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(description="Write gains from a 3GPP channel model.")
    parser.add_argument("file", type=Path, help="a new .npy file")
    parser.add_argument("--antennas", type=int, default=4)
    parser.add_argument("--realisations", type=int, default=10_000)
    parser.add_argument("--scenario", choices=("umi", "uma"), default="uma")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.file.exists() or options.file.suffix != ".npy":
        parser.error(f"{options.file} must end in .npy, and must not exist")
    if min(options.antennas, options.realisations) < 1:
        parser.error("--antennas and --realisations must be at least 1")
    try:
        gains = draw(options.scenario, options.antennas, options.realisations, options.seed)
    except ModuleNotFoundError as error:
        parser.error(f"{error.name} is missing; pip install sionna-no-rt")
    np.save(options.file, gains)
    power_db = 10 * np.log10(np.mean(np.abs(gains) ** 2, axis=1))
    print(f"{options.file}: {list(gains.shape)}, with powers spread by {power_db.std():.1f} dB")


if __name__ == "__main__":
    main()
