"""Measure Tidings against Lucene Monitor, scipy and a bare consumer, on a folder of items."""

import argparse
import gzip
import json
import os
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse import csr_matrix

ROOT = Path(__file__).resolve().parent.parent
WORK = ROOT / "target/workloads"
SHAPES = {"alerts": 100_000, "wildcard": 20_000, "long": 10_000}


@cache
def executables() -> dict[str, str]:
    build = "cargo build --release --features internals --bin tidings --bench system --message-format json"
    output = subprocess.run(build.split(), cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    messages = map(json.loads, output.splitlines())
    return {message["target"]["name"]: message["executable"] for message in messages if message.get("executable")}


def system(what: str, folder: Path) -> Any:
    return json.loads(subprocess.check_output([executables()["system"], what, folder]))


def workload(stream: Path, shape: str, rules: int) -> Path:
    folder = WORK / f"{stream.name}-{shape}-{rules}"
    if not (folder / "made").exists():
        options = ["--shape", shape, "--rules", str(rules), "--seed", "41"]
        subprocess.run([sys.executable, ROOT / "benches/make_rules.py", stream, folder, *options], check=True)
        (folder / "made").touch()
    return folder


@dataclass
class Run:
    items_per_second: float
    load_seconds: float
    megabytes: int
    candidates: int
    matches: int

    def __str__(self) -> str:
        speed = f"{self.items_per_second:.0f} items/s, load {self.load_seconds:.2f} s, {self.megabytes} MB"
        return f"{speed}, {self.candidates} candidates, {self.matches} matches"


def run_from(stats: dict[str, Any], megabytes: int) -> Run:
    rate = stats["items"] / stats["match_seconds"]
    return Run(rate, stats["load_seconds"], megabytes, stats["candidates"], stats["matches"])


def start(profiles: Path, items: Path, *flags: str, output: Path = Path(os.devnull)) -> subprocess.Popen[bytes]:
    command = [executables()["tidings"], "match", "--stats", "--profiles", str(profiles), str(items), *flags]
    with open(output, "w") as sink:
        return subprocess.Popen(command, stdout=sink, stderr=subprocess.PIPE)


def finish(process: subprocess.Popen[bytes]) -> Run:
    """Wait for a run. Peak memory is polled from /proc, because the figure at exit would include this script's."""
    kilobytes = 0
    while process.poll() is None:
        status = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2]
        kilobytes = int(status.split()[0]) if status else kilobytes
        time.sleep(0.05)
    return run_from(json.loads(process.communicate()[1].splitlines()[-1]), kilobytes >> 10)


def tidings(profiles: Path, items: Path, *flags: str, rounds: int = 5) -> Run:
    """Return the median of several runs of `tidings match` on one thread. The alerts go to a file."""
    runs = [finish(start(profiles, items, "--threads", "1", *flags, output=WORK / "alerts")) for _ in range(rounds)]
    return sorted(runs, key=lambda run: run.items_per_second)[rounds // 2]


def race(stream: Path, shape: str, rules: int) -> tuple[Run, Run]:
    folder = workload(stream, shape, rules)
    ours = tidings(folder / "profiles.jsonl", folder / "items.jsonl")
    command = [ROOT / "benches/lucene/run", folder]
    peers = [subprocess.run([*command, passes], check=True, capture_output=True, text=True) for passes in "23"]
    stats = min((json.loads(peer.stderr.splitlines()[-1]) for peer in peers), key=lambda run: run["match_seconds"])
    theirs = run_from(stats, stats["heap_mb"])
    with open(WORK / "alerts") as alerts:
        pairs = sorted(f"{alert['item']}\t{alert['profile']}" for alert in map(json.loads, alerts))
    if pairs != sorted(peers[0].stdout.splitlines()):
        sys.exit(f"{shape}: the matches differ from Lucene's")
    ratio = ours.items_per_second / theirs.items_per_second
    print(f"{shape}, {rules} rules: {ratio:.1f}x, the same matches\n  tidings {ours}\n  lucene  {theirs}")
    return ours, theirs


def million(stream: Path) -> Run:
    """Compare a million rules with 100,000, in interleaved runs."""
    folders = [workload(stream, "alerts", size) for size in (100_000, 1_000_000)]
    turns = [[tidings(at / "profiles.jsonl", at / "items.jsonl", rounds=1) for at in folders] for _ in range(5)]
    fewer, more = sorted(turns, key=lambda runs: runs[0].items_per_second / runs[1].items_per_second)[2]
    slowdown, growth = fewer.items_per_second / more.items_per_second, more.matches / fewer.matches
    print(f"alerts, 1000000 rules: {slowdown:.1f}x the time of 100000, for {growth:.1f}x the matches\n  {more}")
    return more


def rules(stream: Path) -> None:
    """Compare each shape of rule with Lucene, and plot speed against the number of rules."""
    race(stream, "wildcard", SHAPES["wildcard"])
    race(stream, "long", SHAPES["long"])
    sizes = [1000, 10_000, 100_000]
    ours, theirs = map(list, zip(*(race(stream, "alerts", size) for size in sizes), strict=True))
    ours.append(million(stream))
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="rules", ylabel="items a second, on one thread")
    axes.loglog([*sizes, 1_000_000], [run.items_per_second for run in ours], "o-", label="Tidings")
    axes.loglog(sizes, [run.items_per_second for run in theirs], "s-", label="Lucene Monitor")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(WORK / "speed.png", dpi=110)
    print(f"the plot is {WORK / 'speed.png'}")


def text(stream: Path) -> None:
    """Measure the cost of raw text and of English stemming, and the pass rate of each kind of prefilter key."""
    plain = stream / "items.jsonl"
    raw = WORK / "raw.jsonl"
    folders = {shape: workload(stream, shape, size) for shape, size in SHAPES.items()}
    raw.write_bytes(plain.read_bytes() if plain.exists() else gzip.decompress(Path(f"{plain}.gz").read_bytes()))
    for shape, folder in folders.items():
        profiles, items, stemmed = folder / "profiles.jsonl", folder / "items.jsonl", WORK / "stemmed.jsonl"
        stemmed.write_text(profiles.read_text().replace('"language": "none"', '"language": "en"'))
        ways = {"prepared words": (profiles, items), "raw text": (profiles, raw), "raw and stemmed": (stemmed, raw)}
        # The runs are interleaved, so that a change in the machine's speed affects every variant equally.
        turns = [[tidings(*way, rounds=1) for way in ways.values()] for _ in range(7)]
        print(shape)
        for at, name in enumerate(ways):
            slowdown = statistics.median(runs[0].items_per_second / runs[at].items_per_second for runs in turns)
            print(f"  {name}: {slowdown:.2f}x the time; {turns[-1][at]}")
        few = WORK / "few.jsonl"
        few.write_text("".join(items.read_text().splitlines(keepends=True)[:2000]))
        for keys in ("words", "trigraphs"):
            run = tidings(profiles, few, "--prefilter", keys, rounds=1)
            print(f"  {keys} as keys pass {run.candidates / 2000 / SHAPES[shape]:.3%} on 2,000 items: {run}")


def threads(stream: Path) -> None:
    folder, items = workload(stream, "alerts", 100_000), WORK / "longer.jsonl"
    items.write_bytes((folder / "items.jsonl").read_bytes() * 4)

    def rate(processes: int, count: int) -> float:
        started = [start(folder / "profiles.jsonl", items, "--threads", str(count)) for _ in range(processes)]
        return sum(finish(process).items_per_second for process in started)

    turns = sorted(((rate(1, 2), rate(2, 1)) for _ in range(9)), key=lambda turn: turn[0] / turn[1])
    lowest, middle, highest = (together / apart for together, apart in turns[::4])
    print(f"two threads {turns[4][0]:.0f} items/s: {middle:.0%} of two processes ({lowest:.0%} to {highest:.0%})")


def scoring(stream: Path) -> None:
    folder = workload(stream, "alerts", 10_000)
    ours = system("scoring", folder)["items_per_second"]
    dump = json.loads((folder / "scoring.json").read_text())
    terms = 1 + max(term for item in dump["items"] for term, _ in item)

    def matrix(rows: list[Any]) -> Any:
        columns, values = zip(*(entry for row in rows for entry in row), strict=True)
        starts = np.cumsum([0, *map(len, rows)])
        return csr_matrix((np.array(values, np.float32), columns, starts), (len(rows), terms))

    items, models = matrix(dump["items"]), matrix([weights for weights, _ in dump["models"]]).T.tocsr()
    floors, seconds = np.array([floor for _, floor in dump["models"]], np.float32), []
    for _ in range(3):
        started = time.perf_counter()
        blocks = [np.nonzero((items[at : at + 50] @ models).toarray() > floors) for at in range(0, items.shape[0], 50)]
        seconds.append(time.perf_counter() - started)
    theirs = {(50 * at + item, model) for at, block in enumerate(blocks) for item, model in zip(*block, strict=True)}
    differing = theirs ^ {(item, model) for item, chosen in enumerate(dump["decisions"]) for model in chosen}
    rate = items.shape[0] / min(seconds)
    print(f"scoring {ours:.0f} items/s, scipy {rate:.0f}: {ours / rate:.1f}x; {len(differing)} of {len(theirs)} differ")


def churn(stream: Path) -> None:
    print("churn", system("churn", workload(stream, "alerts", 100_000)))


def daemon(stream: Path) -> None:
    ours, theirs = system("daemon", workload(stream, "alerts", 10_000)), race(stream, "alerts", 10_000)[1]
    print(f"daemon, {ours['items_per_second'] / theirs.items_per_second:.1f}x Lucene's bare matching:", ours)


def soak(stream: Path) -> None:
    print("soak", system("soak", workload(stream, "alerts", 10_000)))


def flood(stream: Path) -> None:
    print("flood", system("flood", workload(stream, "alerts", 10_000)))


def cluster(stream: Path) -> None:
    print("cluster", system("cluster", workload(stream, "alerts", 10_000)))


def search(stream: Path) -> None:
    print("search", system("search", workload(stream, "alerts", 10_000)))


def lists(stream: Path) -> None:
    print("lists", system("lists", workload(stream, "alerts", 10_000)))


def main() -> None:
    every = (rules, text, threads, scoring, churn, daemon, soak, flood, cluster, search, lists)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds items.jsonl or items.jsonl.gz: thousands of English stories")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part named {unknown.pop()}")
    for name in arguments.parts or parts:
        parts[name](arguments.folder.resolve())
        sys.stdout.flush()


if __name__ == "__main__":
    main()
