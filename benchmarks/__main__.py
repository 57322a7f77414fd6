"""`make benchmark`: time, memory and error, side by side in one run, against the targets."""

import argparse
import math
import platform
import shutil
import statistics
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from exact_grappa.common.threads import available_cores
from exact_grappa.tools.simulate.simulation import Simulation

from . import online, peers, pulseq
from .hosting import hosted_times
from .processes import Usage, isolated, run_command, seconds_under_the_gil
from .release import release_environment
from .scans import PATTERNS, SIZES, acquired_bytes, protocol, scan_file, truth_file
from .stages import floor, response_costs, result_error, stages
from .workloads import PROTOCOLS, WORKLOADS

SECTIONS = (
    "release",
    "series",
    "fmri",
    "hosted",
    "gil",
    "stages",
    "replay",
    "online",
    "scaling",
    "extremes",
    "response",
    "coil",
    "pulseq",
    "peers",
)
_FLOORS = {"medium": 10, "clinical": 8}
_EPI_SPEED_UP = 1.5
_START_SECONDS = 0.5


def _replay(source: Path, environment: dict[str, str] | None = None) -> Usage:
    with TemporaryDirectory() as folder:
        return run_command("replay", source, "-o", Path(folder) / "out.h5", environment=environment)


def _replay_workload(name: str, slices: int, repetitions: int) -> Usage:
    scan = replace(WORKLOADS[name], slices=slices, repetitions=repetitions)
    return _replay(isolated(scan_file, scan))


@dataclass
class Run:
    """One run of the benchmark. Each section is a method."""

    sizes: list[str]
    large_peers: bool
    patience: float
    turns: int
    targets: list[str] = field(default_factory=list)
    floors: dict[str, float] = field(default_factory=dict)
    replays: dict[Simulation, Usage] = field(default_factory=dict)

    def target(self, what: str, value: float, most: float) -> None:
        """Note a figure beside its limit."""
        verdict = "met" if value <= most else "MISSED"
        self.targets.append(f"| {what} | {value:.2f} | {most:.3g} | {verdict} |")

    def floor(self, size: str) -> float:
        """Return the floor of a size."""
        if size not in self.floors:
            self.floors[size] = isolated(floor, SIZES[size])
            print(f"floor, {size}: {self.floors[size]:.3f} s")
        return self.floors[size]

    def replayed(self, scan: Simulation) -> Usage:
        """Return what the whole command takes: like the floor, the best of a few if it is short."""
        if scan not in self.replays:
            source = isolated(scan_file, scan)
            with TemporaryDirectory() as folder:
                output = Path(folder) / "out.h5"
                runs: list[Usage] = []
                while len(runs) < 3 and sum(run.seconds for run in runs) < 15:
                    runs.append(run_command("replay", source, "-o", output, "--force"))
                usage = self.replays[scan] = min(runs)
                error = isolated(result_error, output, scan)
            print(f"replay {source.stem}: {usage}, image error {error:.1%}")
        return self.replays[scan]

    def release(self) -> None:
        """Time whole commands in turns with the last release, and keep the best time of each."""
        environment = release_environment()
        if not environment:
            raise RuntimeError("the git history lacks the last release; leave out this section")
        print("| Scan | Floor | This version | Its CPU time | Release | Times faster, by turn |")
        for name, scan in (WORKLOADS | PROTOCOLS).items():
            unit, source = isolated(floor, scan), isolated(scan_file, scan)
            turns = [(_replay(source), _replay(source, environment)) for _ in range(self.turns)]
            ours, old = map(min, zip(*turns, strict=True))
            by_turn = ", ".join(f"{then.seconds / now.seconds:.2f}" for now, then in turns)
            cpu = f"{ours.cpu_seconds:.1f} s"
            print(f"| {name} | {unit:.2f} s | {ours} | {cpu} | {old} | {by_turn} |")
            allowed = old.seconds / _EPI_SPEED_UP if scan.epi else old.seconds + _START_SECONDS
            self.target(f"{name}: seconds", ours.seconds, allowed)
            self.target(f"{name}: times the memory", ours.peak_bytes / old.peak_bytes, 1.1)

    def _stream(self, name: str, repetitions: int, period: float) -> list[float]:
        """Stream one repetition every `period` seconds, and return each one's delay."""
        scan = (WORKLOADS | PROTOCOLS)[name]
        delays = isolated(online.series_delays, scan, repetitions, period)
        early, late = (statistics.median(part) for part in (delays[10:30], delays[-20:]))
        print(
            f"{name}: the first come after {', '.join(f'{delay:.2f}' for delay in delays[:10])} s; "
            f"the next 20 after a median {early:.2f} s, and the last 20 after {late:.2f} s"
        )
        self.target(f"online, {name}: seconds that the delay grows", late - early, 0.1)
        return delays

    def series(self) -> None:
        """Stream the 2D series."""
        delays = self._stream("series_2d", 200, period=2)
        self.target("online, series_2d: most seconds after the first", max(delays[1:]), 1)

    def fmri(self) -> None:
        """Stream multiband EPI."""
        first, *_ = self._stream("multiband_3", 40, period=2)
        self.target("online, multiband_3: seconds to the first volume", first, 1)
        self._stream("multiband_8", 200, period=0.8)

    def hosted(self) -> None:
        """Send the 2D series through a real Gadgetron, if one is on PATH."""
        times = hosted_times(self.turns)
        if times:
            self.target("Gadgetron, started: seconds", times.started, times.release_started / 1.4)
            self.target("Gadgetron, listening: seconds", times.listening, times.stock)

    def gil(self) -> None:
        """Say how much of the work only one core can do."""
        for name, scan in (WORKLOADS | PROTOCOLS).items():
            source = isolated(scan_file, scan)
            with TemporaryDirectory() as folder:
                held = seconds_under_the_gil("replay", source, "-o", Path(folder) / "out.h5")
            cpu = _replay(source).cpu_seconds
            print(f"{name}: {held:.1f} of {cpu:.1f} CPU seconds, {held / cpu:.0%}")
            if name in ("epi", "multiband_8"):
                self.target(f"{name}: share of the CPU time under the GIL", held / cpu, 0.2)

    def stages(self) -> None:
        """Split each scan by stage, and compare the maps with a replica."""
        print("| Size | Mask | Read | Fit | Replica | Maps | Peak | Image error | Rounding of g |")
        for size in self.sizes:
            for pattern in PATTERNS:
                for prepare in (scan_file, truth_file):
                    isolated(prepare, protocol(size, pattern))
                s = isolated(stages, protocol(size, pattern))
                times = " | ".join(f"{t:.2f} s" for t in (s.reading, s.fitting, s.replica, s.maps))
                rest = f"{s.peak_bytes / 1e9:.2f} GB | {s.image_error:.1%} | {s.rounding:.0e}"
                print(f"| {size} | {pattern} | {times} | {rest} |")
                most = 3 if pattern in ("2x2", "caipi") else 10
                self.target(f"maps, {size}, {pattern}: replicas", s.maps / s.replica, most)

    def replay(self) -> None:
        """Time the whole command."""
        self.target("--help: seconds", min(run_command("--help").seconds for _ in range(3)), 0.5)
        for size in self.sizes:
            scan = protocol(size)
            usage, unit = self.replayed(scan), self.floor(size)
            if size in _FLOORS:
                self.target(f"replay, {size}, 2x2: floors", usage.seconds / unit, _FLOORS[size])
                allowed = 1.5 * acquired_bytes(scan) / 1e9 + 0.5
                self.target(f"replay, {size}, 2x2: GB", usage.peak_bytes / 1e9, allowed)
            if size == "clinical":
                times = self.replayed(protocol(size, "random")).seconds / usage.seconds
                self.target("replay, clinical, random: times 2x2", times, 3)

    def online(self) -> None:
        """Stream the largest scan at a scanner's pace."""
        size = self.sizes[-1]
        isolated(scan_file, protocol(size))
        latency = isolated(online.paced, protocol(size))
        print(", ".join(f"{name} {value:.3f} s" for name, value in latency._asdict().items()))
        self.target(f"online, {size}: most seconds behind", latency.most_behind, 0.25)
        self.target(f"online, {size}: floors to the image", latency.image / self.floor(size), 5)

    def scaling(self) -> None:
        """Take ten times the voxels, the repetitions and the slices."""
        few, many = (_replay_workload("series_2d", 4, n) for n in (20, 200))
        self.target("2D, 10 x repetitions: times the memory", many.peak_bytes / few.peak_bytes, 1.1)
        few, many = (_replay_workload("slices_2d", n, 1) for n in (3, 30))
        self.target("2D, 10 x slices: times", many.seconds / few.seconds, 12)
        few, many = (self.replayed(replace(protocol("small"), repetitions=n)) for n in (8, 80))
        self.target("10 x repetitions: times", many.seconds / few.seconds, 12)
        self.target("10 x repetitions: times the memory", many.peak_bytes / few.peak_bytes, 1.1)
        tenth = self.replayed(replace(protocol("medium"), matrix=(80, 64, 48)))
        self.target(
            "10 x voxels: times", self.replayed(protocol("medium")).seconds / tenth.seconds, 12
        )

    def extremes(self) -> None:
        """Take twice the coils, and a sparse random mask."""
        size = self.sizes[-1]
        for name, scan in (
            ("64 coils", replace(protocol(size), coils=64)),
            ("random R = 4", protocol(size, "random:4")),
        ):
            self.target(f"replay, {size}, {name}: GB", self.replayed(scan).peak_bytes / 1e9, 6)

    def response(self) -> None:
        """Say what the response costs: its recorded mean, and its whole map."""
        for name, workload in WORKLOADS.items():
            whole = _replay(isolated(scan_file, workload)).cpu_seconds
            mean, gfactor, response = isolated(response_costs, workload)
            print(f"{name}: of {whole:.1f} s of CPU time, the mean takes {mean:.3f} s")
            self.target(f"{name}: the mean response, % of replay", 100 * mean / whole, 3)
            self.target(f"{name}: the response map, times g", response / gfactor, 1)

    def coil(self) -> None:
        """Judge a coil by one fully sampled slice, with the default patterns."""
        source = isolated(scan_file, Simulation((256, 256, 1), 32, pattern="full"))
        with TemporaryDirectory() as folder:
            usage = run_command("coil", source, "-o", folder)
        print(f"coil {source.stem}: {usage}, {usage.cpu_seconds:.1f} s of CPU time")
        self.target("coil, 256 x 256, 32 coils: seconds", usage.seconds, 30)
        self.target("coil, 256 x 256, 32 coils: GB", usage.peak_bytes / 1e9, 2)

    def pulseq(self) -> None:
        """Replay a scan of 20,000 readouts without and with its Pulseq sequence."""
        source, sequence = isolated(scan_file, pulseq.SCAN), isolated(pulseq.sequence_file)
        plain = _replay(source)
        with TemporaryDirectory() as folder:
            usage = run_command("replay", source, "--seq", sequence, "-o", Path(folder) / "out.h5")
        for name, each in (("without", plain), ("with", usage)):
            print(f"replay {name} --seq: {each}, {each.cpu_seconds:.1f} s of CPU time")
        self.target("--seq, 20,000 readouts: added seconds", usage.seconds - plain.seconds, 20)
        added_bytes = usage.peak_bytes - plain.peak_bytes
        self.target("--seq, 20,000 readouts: added GB", added_bytes / 1e9, 1)

    def peers(self) -> None:
        """Run the other tools on the 2 x 2 scans."""
        print("the paper's algorithm,", isolated(peers.paper_algorithm))
        print("pygrappa, small:", isolated(peers.pygrappa, protocol("small")))
        print("pseudo-replicas, small:", isolated(peers.pseudo_replicas, protocol("small"), 25))
        if not shutil.which("gadgetron"):
            print("Gadgetron is not on PATH")
            return
        for size in self.sizes if self.large_peers else ["small"]:
            scan = replace(protocol(size), calibration=(24, 24))  # Its kernel needs the room.
            ours = self.replayed(scan).seconds
            seconds, text = isolated(peers.gadgetron, scan, self.patience * ours)
            print(f"Gadgetron, {size}: {text}")
            if size in _FLOORS:
                self.target(f"replay, {size}, 2x2: share of Gadgetron's time", ours / seconds, 0.1)


def main() -> None:
    """Run the chosen sections, and print the targets."""
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=list(SIZES), default=list(SIZES))
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--turns", type=int, default=5, help="runs of each, beside the release")
    parser.add_argument("--large-peers", action="store_true", help="run Gadgetron at every size")
    parser.add_argument(
        "--patience",
        type=float,
        default=math.inf,
        help="stop Gadgetron at this many times our time",
    )
    options = parser.parse_args()
    print(f"{available_cores()} cores, {platform.machine()}, Python {platform.python_version()}")
    run = Run(options.sizes, options.large_peers, options.patience, options.turns)
    for section in options.only:
        print(f"\n## {section}")
        getattr(run, section)()
    print("\n## targets\n| What | Measured | At most | |", *run.targets, sep="\n")


if __name__ == "__main__":
    main()
