"""Run the asv suite over recent commits of main, and publish a site that needs no network."""

from __future__ import annotations

import argparse
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from asv_bench.benchmarks.workloads import full_profile

_HERE = Path(__file__).parent
_WORK = _HERE.parent / ".asv"
_PACKAGES = (
    *("jquery@3.3.1", "flot@0.8.3", "flot-orderbars@1.0.0"),
    *("stupid-table-plugin@1.1.3", "blueimp-md5@2.19.0", "bootstrap@3.1.1"),
)
# For each file that asv's page loads from a CDN, its place in those npm packages.
_COPIES = {
    "jquery-3.3.1.min.js": "jquery/dist/jquery.min.js",
    "jquery.flot.min.js": "flot/jquery.flot.js",
    "jquery.flot.time.min.js": "flot/jquery.flot.time.js",
    "jquery.flot.selection.min.js": "flot/jquery.flot.selection.js",
    "jquery.flot.categories.min.js": "flot/jquery.flot.categories.js",
    "jquery.flot.orderBars.js": "flot-orderbars/js/jquery.flot.orderBars.js",
    "stupidtable.min.js": "stupid-table-plugin/stupidtable.min.js",
    "md5.min.js": "blueimp-md5/js/md5.min.js",
    "bootstrap.min.js": "bootstrap/dist/js/bootstrap.min.js",
    "bootstrap.min.css": "bootstrap/dist/css/bootstrap.min.css",
}
_FROM_CDN = re.compile(r'(src|href)="https://[^"]*/([^"/]+)" integrity="[^"]*" crossorigin="anonymous"')
# The exit code of `asv run` when it has finished and some benchmark has failed.
_SOME_FAILED = 2


def _asv(*arguments: str, tolerated: int = 0) -> int:
    code = subprocess.run([sys.executable, "-m", "asv", *arguments], cwd=_HERE).returncode
    if code not in (0, tolerated):
        raise SystemExit(code)
    return code


def use_local_copies(site: Path, modules: Path) -> None:
    """Copy the page's scripts and styles into the site. One that we do not know stays on its CDN."""

    def localise(link: re.Match[str]) -> str:
        if link[2] not in _COPIES:
            return link[0]
        copy = Path("vendor", _COPIES[link[2]])
        (site / copy).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(modules / _COPIES[link[2]], site / copy)
        return f'{link[1]}="{copy.as_posix()}"'

    page = site / "index.html"
    page.write_text(_FROM_CDN.sub(localise, page.read_text(encoding="utf-8")), encoding="utf-8")


def _publish() -> None:
    _asv("publish", "--no-pull")
    site, modules, npm = _WORK / "html", _WORK / "npm" / "node_modules", shutil.which("npm")
    install = ["install", "--silent", "--ignore-scripts", "--no-audit", "--prefix", str(modules.parent)]
    if npm and subprocess.run([npm, *install, *_PACKAGES]).returncode == 0:
        use_local_copies(site, modules)
        # The style sheet looks for its icons here.
        shutil.copytree(modules / "bootstrap/dist/fonts", site / "vendor/bootstrap/dist/fonts")
    else:
        print("npm is missing or failed, so the site loads jQuery and flot from their CDNs.")
    print(f"To see the site: python -m http.server --bind 127.0.0.1 --directory {site}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to `asv run`.")
    parser.add_argument("--commits", type=int, default=3, help="how many of the latest (default: 3)")
    options, others = parser.parse_known_args(argv)
    _asv("machine", "--yes")
    # Quick results for a commit would otherwise keep the full profile from running on it.
    skip = [] if full_profile() else ["--skip-existing-successful"]
    latest = f"main --max-count={options.commits}"
    if _asv("run", "--no-pull", "--show-stderr", *skip, *others, latest, tolerated=_SOME_FAILED):
        print("Some benchmarks failed, as do those of a feature on commits before it. They leave gaps.")
    _publish()


if __name__ == "__main__":
    main()
