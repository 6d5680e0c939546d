"""Builds a release's own programs against today's crate, and runs some of them."""

import re
import subprocess
import sys

from .tools import feature_flags, in_parallel, run


def check(folder, build, tree):
    commit = folder.name
    tree.mkdir()
    try:
        run("git", "archive", "--output", tree / "tree.tar", commit)
    except subprocess.CalledProcessError:
        sys.exit(f"This clone lacks the released commit {commit}. Try `git fetch --unshallow`.")
    run("tar", "-xf", "tree.tar", cwd=tree)

    lines = (line.partition("#")[0].split() for line in (folder / "run.txt").read_text().splitlines())
    to_run = {}
    for program, *arguments in filter(None, lines):
        to_run.setdefault(program, []).extend(arguments)

    sources = {}
    for kind in ("tests", "examples"):
        sources |= {f"{kind}/{path.stem}": path for path in tree.glob(f"{kind}/*.rs")}
        sources |= {f"{kind}/{path.parent.name}": path for path in tree.glob(f"{kind}/*/main.rs")}

    def compile(name):
        flags = ["--test"] if name.startswith("tests/") else []
        flags += [] if name in to_run else ["--emit=metadata"]
        return build.compile(sources[name], tree / name.replace("/", "-"), *flags)

    built = dict(zip(sources, in_parallel(compile, sources)))
    print(f"{commit}: its {len(built)} examples and test programs build", flush=True)

    for name, arguments in to_run.items():
        output = run(built[name], *arguments, cwd=tree)
        print(f"{commit}: {name}: {passed(output) if name.startswith('tests/') else 'ran'}", flush=True)

    manual = ["rustdoc", "--test", "--edition=2024", "src/manual.rs"]
    output = run(*manual, *build.libraries, *feature_flags(build.features), cwd=tree)
    print(f"{commit}: the manual's snippets: {passed(output)}", flush=True)


def passed(output):
    count = sum(map(int, re.findall(r"test result: ok\. (\d+) passed", output)))
    if not count:
        sys.exit(f"{output}\nNo test ran.")
    return f"{count} passed"
