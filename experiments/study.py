"""What every study shares: its TOML settings, its folder of results, and its tables."""

import argparse
import os
import platform
import re
import time
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]
# Public records that belong to their authors. Studies skip what needs them where they are absent.
MEASURED = ROOT.parent / "shared" / "measured"
CERTIFIED = MEASURED.with_name("certified")
Row = Mapping[str, Any]


class Study:
    """The settings in configs/NAME.toml; in the quick form, its [quick] table overrides them."""

    def __init__(
        self, name: str, quick: bool = False, folder: Path | None = None, config: Path | None = None
    ) -> None:
        paths = filter(None, (ROOT / "configs" / f"{name}.toml", config))
        settings = {
            key: own for path in paths for key, own in tomllib.loads(path.read_text(encoding="utf-8")).items()
        }
        self.settings: dict[str, Any] = settings | (settings.get("quick", {}) if quick else {})
        self.folder = folder or ROOT / "results" / name
        self.folder.mkdir(parents=True, exist_ok=True)
        self.tables: dict[str, list[Row]] = {}

    def __getitem__(self, key: str) -> Any:
        return self.settings[key]

    def table(self, name: str, rows: Iterable[Row]) -> None:
        """Keep, print and write a Markdown table."""
        self.tables[name] = rows = list(rows)
        keys = list(dict.fromkeys(key for row in rows for key in row))
        lines = [keys, ["---"] * len(keys), *([_cell(row.get(key, "")) for key in keys] for row in rows)]
        text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        (self.folder / f"{name}.md").write_text(f"{text}\n{machine()}\n", encoding="utf-8")
        print(f"\n## {name}\n\n{text}", end="", flush=True)

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=110)


def _cell(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", described.read_text()) if described.exists() else []
    return names[0] if names else platform.processor() or platform.machine()


def machine() -> str:
    return (
        f"{_processor()}, {os.cpu_count()} cores, Python {platform.python_version()}, jax "
        f"{jax.__version__} on {jax.device_count()} {jax.default_backend()} device(s)"
    )


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure((max(4.2 * columns, 9), 2.9 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def main(name: str, run: Callable[[Study], None]) -> None:
    parser = argparse.ArgumentParser(description=run.__doc__)
    parser.add_argument("config", nargs="?", type=Path, help=f"settings to change from configs/{name}.toml")
    parser.add_argument("--quick", action="store_true", help="a small version, as the tests run it")
    parser.add_argument("--output", type=Path, help=f"results/{name} by default")
    given = parser.parse_args()
    print(machine())
    run(Study(name, given.quick, given.output, given.config))
