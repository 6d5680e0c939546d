"""Runs the compiler by hand, on libraries that cargo has already built."""

import json
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def run(*command, cwd=ROOT, **env):
    """Returns what the command prints. Raises CalledProcessError if it fails."""
    env = {**os.environ, **{name: str(value) for name, value in env.items()}}
    done = subprocess.run(command, cwd=cwd, env=env, stdout=subprocess.PIPE, text=True, check=True)
    return done.stdout


def in_parallel(job, inputs):
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        return list(pool.map(job, inputs))


def library_flags(scratch, *cargo_command, package="banditpool"):
    """The flags that give a compiler the libraries which this command would give rustdoc."""
    stand_in = scratch / "print-arguments"
    stand_in.write_text(f'#!/bin/sh\n[ "$CARGO_PKG_NAME" != {package} ] || printf "%s\\n" "$@"\n')
    stand_in.chmod(0o755)
    words = run(*cargo_command, RUSTDOC=stand_in).splitlines()
    pairs = [pair for pair in zip(words, words[1:]) if pair[0] in ("--extern", "-L")]
    return [word for pair in dict.fromkeys(pairs) for word in pair]


def feature_flags(features):
    return [f'--cfg=feature="{feature}"' for feature in features]


class Build:
    """Today's crate and command, as `scripts/test` builds them."""

    def __init__(self, scratch):
        cargo_test = ["cargo", "test", "--locked", "--quiet", "--all-features", "-p", "banditpool", "-p", "system-tests"]
        self.libraries = library_flags(scratch, *cargo_test, "--doc")
        self.system_libraries = library_flags(scratch, *cargo_test, "--doc", package="system-tests")
        metadata = json.loads(run("cargo", "metadata", "--no-deps", "--format-version=1"))
        package = next(p for p in metadata["packages"] if p["name"] == "banditpool")
        self.features = package["features"]
        # What cargo gives the crate for `env!`.
        self.variables = {
            "CARGO_MANIFEST_DIR": ROOT,
            "CARGO_PKG_NAME": package["name"],
            "CARGO_PKG_VERSION": package["version"],
        }
        run(*cargo_test, "--no-run", "--test", "proxy")
        self.command = Path(metadata["target_directory"]) / "debug/banditpool"

    def compile(self, source, output, *flags):
        """Compiles a program that uses the crate, with every feature on."""
        run(
            *["rustc", source, "-o", output, "--edition=2024", "--cap-lints=allow", *flags],
            *self.libraries,
            *feature_flags(self.features),
            **{**self.variables, "CARGO_MANIFEST_DIR": output.parent},
            CARGO_BIN_EXE_banditpool=self.command,
            CARGO_TARGET_TMPDIR=output.parent,
        )
        return output

    def compile_system_tests(self, tree, suite):
        """Compiles one suite under a release's system-tests/, and the servers that it starts."""
        package, servers, output = tree / "system-tests", tree / "libservers.rlib", tree / f"system-{suite}"
        pairs = zip(self.system_libraries[::2], self.system_libraries[1::2])
        libraries = [word for pair in pairs if not pair[1].startswith("system_tests=") for word in pair]
        rustc = ["rustc", "--edition=2024", "--cap-lints=allow", *libraries]
        run(
            *[*rustc, package / "src/lib.rs", "--crate-type=lib", "--crate-name=system_tests", "-o", servers],
            # The programs that `scripts/install-servers` has put under today's target/.
            CARGO_MANIFEST_DIR=ROOT / "system-tests",
        )
        run(
            *[*rustc, package / f"tests/{suite}/main.rs", "--test", f"--extern=system_tests={servers}", "-o", output],
            # For sqlx's macros.
            CARGO=shutil.which("cargo"),
            CARGO_MANIFEST_DIR=package,
            SQLX_OFFLINE="true",
            SQLX_OFFLINE_DIR=package / ".sqlx",
        )
        return output
