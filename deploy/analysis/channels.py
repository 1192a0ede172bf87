"""The true channels of a scenario, from the generator or from a file."""

from dataclasses import dataclass, fields, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from deploy.analysis import motion
from deploy.errors import InputError
from deploy.files.channels import ChannelFile, read_channels
from deploy.files.geography import MAX_RADIUS_M, east_north_up
from deploy.files.limits import MAX_APS
from deploy.files.positions import read_positions
from deploy.files.request import Request
from deploy.scenario.model import Scenario
from radio.arrays import ComplexArray, RealArray
from radio.channel.geometry import Layout, uniform_positions
from radio.channel.propagation import generate, thermal_noise_w
from radio.channel.shadowing import SHADOWING
from radio.channel.statistics import LinkStatistics, sample_statistics
from radio.runtime.generators import Purpose
from radio.runtime.hooks import PluginContext
from radio.runtime.parameters import Parameters

_REMEMBERED_STEPS = 3
_TEXTBOOK = {
    "channel.fading": "rayleigh",
    "channel.angular_spread_deg": 15.0,
    "channel.shadowing_db": 4.0,
    "network.height_m": 10.0,
}
_REPLACING_KEYS = {
    "p": "network.power_w",
    "pilot": "frame.pilots",
    "serving": "clusters.serving",
    "tau_p": "frame.tau_p",
    "tau_c": "frame.tau_c",
    "noise_power": "channel.noise_power_w",
    "ap_positions": "network.ap_positions",
    "ue_positions": "network.ue_positions",
}


class GeneratedChannels:
    """The generator's channels on a random or given layout, at each step of the UEs' walk."""

    samples = None

    def __init__(
        self, scenario: Scenario, positions: dict[str, RealArray], parameters: Parameters
    ) -> None:
        network = scenario.network
        seed = scenario.seed
        given = list(positions.values())
        if given and network.wrap_around:
            span_m = np.ptp(np.concatenate(given), axis=0).max()
            if span_m > network.area_m:
                raise InputError(
                    f"the given positions span {span_m:.0f} m, and network.area_m = "
                    f"{network.area_m:g} would fold them together. Raise it, or set "
                    "network.wrap_around = false."
                )
        self.ap_positions, self.ue_positions = (
            positions.get(name, uniform_positions(count, network.area_m, seed, purpose))
            for name, count, purpose in (
                ("aps", network.aps, Purpose.AP_POSITIONS),
                ("ues", network.ues, Purpose.UE_POSITIONS),
            )
        )
        wrap_m = network.area_m if network.wrap_around else None
        self._layout = Layout(self.ap_positions, self.ue_positions, network.height_m, wrap_m)
        self._scenario = scenario
        self._parameters = parameters
        self._step_m = motion.step_m(scenario)
        shadowing = SHADOWING.get(scenario.channel.generator)
        self._shadowing = shadowing(seed) if shadowing else None
        if self._shadowing is not None:
            self._ap_terms = self._shadowing.of_aps(self._layout)
            self._ue_terms = [self._shadowing.of_ues(self._layout)]
        self.statistics = lru_cache(_REMEMBERED_STEPS)(self._statistics)
        self.approach = lru_cache(_REMEMBERED_STEPS)(self._approach)

    def ue_positions_at(self, step: int) -> RealArray:
        """Return where the UEs are after this many moves."""
        return self._layout_at(step).ue_positions if step else self.ue_positions

    def _approach(self, step: int) -> RealArray:
        """Return the share of its UE's Doppler frequency by which each LoS is shifted, (M, K)."""
        if self._scenario.channel.los_phase != "geometric":
            return np.zeros((len(self.ap_positions), len(self.ue_positions)))
        return self._layout_at(step).approach(self._scenario.seed)

    def _statistics(self, step: int) -> LinkStatistics:
        """Return the statistics after this many moves."""
        scenario = self._scenario
        channel = scenario.channel
        layout = self._layout_at(step)
        # Its block stays 0, so that a user's generator draws the same shadowing at each step.
        context = PluginContext(
            scenario.seed, self._parameters, layout.ap_positions, layout.ue_positions
        )
        antennas = scenario.network.antennas
        try:
            links = generate(channel.generator, context, layout, antennas, self._own_keys(step))
        except InputError as error:
            if not step:
                raise
            block = step * (scenario.mobility.every_blocks or 0)
            raise InputError(f"after the UEs' move at block {block}, {error}") from error.__cause__
        noise_w = channel.noise_power_w or thermal_noise_w(
            channel.bandwidth_hz, channel.noise_figure_db
        )
        mean = links.mean / np.sqrt(noise_w)
        if channel.fading == "rayleigh":
            mean = np.zeros_like(mean)
        if channel.los_phase == "geometric":
            wavelengths = layout.distances_and_angles()[0] / motion.wavelength_m(scenario)
            mean *= np.exp(-2j * np.pi * wavelengths)[..., None]
        links = LinkStatistics(mean, links.covariance / noise_w)
        return links.with_phase(unknown=channel.los_phase == "unknown")

    def _own_keys(self, step: int) -> dict[str, Any]:
        """Return the parameters of a built-in generator, with each link's shadowing."""
        if (shadowing := self._shadowing) is None:
            return {}
        while (next_step := len(self._ue_terms)) <= step:
            fresh = shadowing.of_ues(self._layout_at(next_step), next_step)
            self._ue_terms.append(shadowing.after_a_walk(self._ue_terms[-1], fresh, self._step_m))
        channel = self._scenario.channel
        of_links = shadowing.of_links(self._ap_terms, self._ue_terms[step])
        return {
            "fading": channel.fading,
            "angular_spread_deg": channel.angular_spread_deg,
            "shadowing_db": channel.shadowing_db * of_links,
        }

    def _layout_at(self, step: int) -> Layout:
        return self._layout.walked(step * self._step_m, self._scenario.seed)


@dataclass(frozen=True)
class FileChannels:
    """A file's statistics, or its samples with their mean and covariance. Relative to the noise."""

    fixed: LinkStatistics
    samples: ComplexArray | None
    ap_positions: RealArray | None
    ue_positions: RealArray | None

    def statistics(self, step: int) -> LinkStatistics:
        return self.fixed

    def ue_positions_at(self, step: int) -> RealArray | None:
        return self.ue_positions

    def approach(self, step: int) -> RealArray:
        return np.zeros(self.fixed.mean.shape[:2])


Channels = GeneratedChannels | FileChannels


def given_positions(scenario: Scenario, file: ChannelFile | None) -> dict[str, RealArray]:
    """Return the positions that the scenario gives, under the keys "aps" and "ues".

    Those that are given for all of a channel file's APs or UEs are cut down to the chosen ones.
    Latitude and longitude become metres, from one origin for both.
    """
    positions = {}
    in_degrees = []
    choice = request_of(scenario).choice if file else {}
    for role in ("ap", "ue"):
        name = f"{role}_positions"
        points = getattr(scenario.network, name)
        stored = file.stored_sizes[role] if file else 0
        if isinstance(points, str):
            table = read_positions(Path(points), name, most=max(MAX_APS, stored))
            points = table.values
            if table.in_degrees:
                in_degrees.append(name)
        if points is not None:
            points = np.array(points, float)
            is_cut = role in choice and len(points) == stored
            positions[f"{role}s"] = points[choice[role]] if is_cut else points
    if not in_degrees:
        return positions
    for name in {"ap_positions", "ue_positions"}.difference(in_degrees):
        if getattr(scenario.network, name) is not None or getattr(file, name, None) is not None:
            raise InputError(
                f"network.{in_degrees[0]} is in latitude and longitude, but {name} is in metres, "
                "so they share no origin. Give both in degrees, or both in metres."
            )
    return _projected(positions)


def _projected(degrees: dict[str, RealArray]) -> dict[str, RealArray]:
    """Return metres east and north of the south-west corner of all these places."""
    local_m = east_north_up(np.concatenate(list(degrees.values())))
    if (radius_m := np.linalg.norm(local_m, axis=1).max()) > MAX_RADIUS_M:
        keys = " and ".join(f"network.{name[:2]}_positions" for name in degrees)
        raise InputError(
            f"{keys}: a place lies {radius_m / 1e3:,.0f} km from the middle of them all, above the "
            f"limit of {MAX_RADIUS_M / 1e3:g} km. Look for swapped columns, or a row of zeros."
        )
    points_m = local_m[:, :2] - local_m[:, :2].min(axis=0)
    ends = np.cumsum([len(table) for table in degrees.values()])
    return dict(zip(degrees, np.split(points_m, ends[:-1]), strict=True))


def request_of(scenario: Scenario) -> Request:
    """Return how the scenario's files are to be read."""
    channel = scenario.channel
    replaced = {name for name, key in _REPLACING_KEYS.items() if _is_set(scenario, key)}
    if scenario.clusters.rule is not None and "serving" not in channel.variables:
        replaced.add("serving")
    if channel.fading == "rayleigh":
        replaced.add("g_los")
    if scenario.processing.estimator != "custom":
        replaced.add("A")
    keys = channel.model_dump(include={field.name for field in fields(Request)})
    return Request(**keys, replaced=replaced)


def read_channel_file(scenario: Scenario) -> ChannelFile | None:
    """Read the scenario's channel file, if it has one."""
    if (path := scenario.channel.file) is None:
        return None
    if scenario.processing.estimator_file is not None:
        scenario = scenario.updated({"channel.variables.A": ""})
    return read_channels(Path(path), request_of(scenario))


def without_samples(file: ChannelFile | None) -> ChannelFile | None:
    """Return a file that is small enough to keep for updates. One sample still gives its sizes."""
    if file is None or file.samples is None:
        return file
    return replace(file, samples=file.samples[:1].copy())


def settled(
    scenario: Scenario, file: ChannelFile | None, positions: dict[str, RealArray]
) -> Scenario:
    """Return the scenario with what the files say filled in. A key that the user set wins."""
    sizes = {
        name: (len(points), f"network.{name[:2]}_positions") for name, points in positions.items()
    }
    found: dict[str, Any] = {}
    if file is not None:
        shape = _links(file).shape
        for name, size in zip(("aps", "ues", "antennas"), shape, strict=True):
            is_chosen = getattr(scenario.channel, name, None)
            origin = f"channel.{name}" if is_chosen else str(scenario.channel.file)
            if sizes.get(name, (size,))[0] != size:
                raise InputError(
                    f"{sizes[name][1]} has {sizes[name][0]} rows, but {origin} has "
                    f"{size} {name}. Give one position for each."
                )
            sizes[name] = size, origin
        has_los = file.samples is not None or (file.los is not None and file.los.any())
        found = {
            "network.power_w": file.powers_w,
            "channel.fading": "rician" if has_los else "rayleigh",
            "channel.noise_power_w": file.noise_power_w or 1.0,
            "frame.tau_c": file.tau_c,
            "frame.tau_p": file.tau_p,
        }
        if file.serving is not None:
            found["clusters.serving"] = list(map(np.flatnonzero, file.serving))
        if file.pilots is not None:
            needed = int(file.pilots.max()) + 1
            found["frame.tau_p"] = file.tau_p or needed
            if not _is_set(scenario, "frame.tau_p") or scenario.frame.tau_p >= needed:
                found["frame.pilots"] = file.pilots
    for name, (size, source) in sizes.items():
        if _is_set(scenario, f"network.{name}") and getattr(scenario.network, name) != size:
            raise InputError(
                f"network.{name} is {getattr(scenario.network, name)}, but {source} has {size}. "
                f"Remove network.{name}: the size follows from it."
            )
        found[f"network.{name}"] = size
    return motion.with_steps(_filled(scenario, found))


def with_generators_defaults(scenario: Scenario) -> Scenario:
    """Return the scenario with its generator's own values for the keys that are not set."""
    is_textbook = scenario.channel.generator == "textbook" and scenario.channel.file is None
    return _filled(scenario, _TEXTBOOK) if is_textbook else scenario


def _filled(scenario: Scenario, values: dict[str, Any]) -> Scenario:
    unset = (key for key in values if values[key] is not None and not _is_set(scenario, key))
    return scenario.updated({key: values[key] for key in unset})


def _is_set(scenario: Scenario, key: str) -> bool:
    section, name = key.split(".")
    table = getattr(scenario, section)
    return name in table.model_fields_set and getattr(table, name) is not None


def _links(file: ChannelFile) -> ComplexArray:
    """An array of shape (M, K, N)."""
    if file.samples is not None:
        return np.asarray(file.samples[0])
    assert file.covariance is not None
    return file.covariance[..., 0]


def file_channels(
    scenario: Scenario, file: ChannelFile, positions: dict[str, RealArray]
) -> FileChannels:
    """Scale a file's channels to the noise."""
    noise_w = scenario.channel.noise_power_w or 1.0
    samples = None
    if file.samples is not None:
        for key, value in (("fading", "rayleigh"), ("los_phase", "unknown")):
            if getattr(scenario.channel, key) == value:
                raise InputError(
                    f'channel.{key} = "{value}" has no meaning for measured samples, which are '
                    "replayed as they are. Remove it."
                )
        if scenario.channel.ages:
            raise InputError(
                f"channel.doppler_hz cannot age the samples of {scenario.channel.file}, which are "
                "replayed as they are. Remove it, or give a file of statistics, with g_los and R."
            )
        samples = file.samples / np.sqrt(noise_w)
        statistics = sample_statistics(samples)
    else:
        assert file.covariance is not None
        mean = np.zeros_like(_links(file)) if file.los is None else file.los
        statistics = LinkStatistics(mean / np.sqrt(noise_w), file.covariance / noise_w)
        statistics = statistics.with_phase(unknown=scenario.channel.los_phase == "unknown")
    ap_positions = positions.get("aps", file.ap_positions)
    return FileChannels(statistics, samples, ap_positions, positions.get("ues", file.ue_positions))
