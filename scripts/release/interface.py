"""All that users can depend on by name, as lines of text that may be added to but not changed.

An interface maps each line to the builds in which it holds. A build is `default`, one
feature alone, or `all`.
"""

import json
import re

from . import api
from .tools import ROOT, feature_flags, in_parallel, library_flags, run

# rustdoc's JSON changes with the compiler, so it is always read from the minimum Rust.
MINIMUM_RUST = ROOT / "scripts/minimum-rust"


def describe(build, scratch):
    features = run(ROOT / "scripts/check-features", "--for-minimum-rust").split()
    cargo_rustdoc = [MINIMUM_RUST, "cargo", "rustdoc", "--locked", "--quiet", "--lib"]
    libraries = library_flags(scratch, *cargo_rustdoc, "--features", ",".join(features))
    builds = {name: implied(build.features, name) for name in ["default", *features]}
    builds["all"] = set(features)

    def public_api(name):
        output = scratch / f"api-{name}"
        run(
            *[MINIMUM_RUST, "rustdoc", "src/lib.rs", "--crate-name=banditpool", "--edition=2024"],
            *["-Zunstable-options", "--output-format=json", "--cap-lints=allow", "-o", output],
            *libraries,
            *feature_flags(builds[name]),
            **build.variables,
            RUSTC_BOOTSTRAP=1,
        )
        return api.lines(json.loads((output / "banditpool.json").read_text()))

    interface = {}
    for name, lines in zip(builds, in_parallel(public_api, builds)):
        for line in lines:
            interface.setdefault(line, set()).add(name)

    probe = build.compile(ROOT / "scripts/release/probe.rs", scratch / "probe")
    names = [f"feature {name}" for name in build.features]
    for line in [*names, *flags(build.command), *run(probe).splitlines()]:
        interface[line] = {"all"}
    return interface


def implied(features, name):
    """The feature, and those that it turns on."""
    if name not in features:
        return set()
    return {name}.union(*(implied(features, other) for other in features[name]))


def flags(program, *subcommand):
    """Each subcommand and flag in the help, and whether the flag takes a value."""
    text = run(program, *subcommand, "--help")
    words = " ".join(["command banditpool", *subcommand])
    yield words
    for short, long, value in re.findall(r"^ {2,6}(?:(-\w), )?(--[\w-]+)( <)?", text, re.M):
        yield from (f"{words} {flag}{' VALUE' if value else ''}" for flag in (short, long) if flag)
    commands = text.partition("Commands:\n")[2].partition("\n\n")[0]
    for name in re.findall(r"^  ([\w-]+)", commands, re.M):
        if name != "help":
            yield from flags(program, *subcommand, name)


def broken(promised, today):
    lost = {line: builds - today.get(line, set()) for line, builds in promised.items()}
    return [
        f"{line}  (in the builds: {' '.join(sorted(builds))})" if line in today else line
        for line, builds in lost.items()
        if builds
    ]


def save(interface, path):
    sections = {}
    for line, builds in sorted(interface.items()):
        sections.setdefault(" ".join(sorted(builds)), []).append(line)
    text = "# Written by `scripts/check-release --record`. A heading names the builds that have its lines.\n"
    for builds, lines in sorted(sections.items()):
        text += "\n".join([f"\n[{builds}]", *lines, ""])
    path.write_text(text)


def load(path):
    interface = {}
    for line in path.read_text().splitlines():
        if line.startswith("["):
            builds = set(line.strip("[]").split())
        elif line and not line.startswith("#"):
            interface[line] = builds
    return interface
