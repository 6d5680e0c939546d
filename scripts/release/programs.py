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
    if (corrections := folder / "corrections.patch").exists():
        run("git", "apply", corrections, cwd=tree)

    lines = (line.partition("#")[0].split() for line in (folder / "run.txt").read_text().splitlines())
    to_run = {}
    for program, *arguments in filter(None, lines):
        to_run.setdefault(program, []).extend(arguments)

    sources = {}
    for kind in ("tests", "examples"):
        sources |= {f"{kind}/{path.stem}": path for path in tree.glob(f"{kind}/*.rs")}
        sources |= {f"{kind}/{path.parent.name}": path for path in tree.glob(f"{kind}/*/main.rs")}

    sources |= {name: None for name in to_run if name.startswith("system-tests/")}

    def compile(name):
        if name.startswith("system-tests/"):
            return build.compile_system_tests(tree, name.removeprefix("system-tests/"))
        flags = ["--test"] if name.startswith("tests/") else []
        flags += [] if name in to_run else ["--emit=metadata"]
        return build.compile(sources[name], tree / name.replace("/", "-"), *flags)

    built = dict(zip(sources, in_parallel(compile, sources)))
    print(f"{commit}: its {len(built)} examples and test programs build", flush=True)

    def execute(name):
        package = tree / "system-tests" if name.startswith("system-tests/") else tree
        output = run(built[name], *to_run[name], cwd=package)
        print(f"{commit}: {name}: {'ran' if name.startswith('examples/') else passed(output)}", flush=True)

    in_parallel(execute, to_run)

    manual = ["rustdoc", "--test", "--edition=2024", "src/manual.rs"]
    output = run(*manual, *build.libraries, *feature_flags(build.features), cwd=tree)
    print(f"{commit}: the manual's snippets: {passed(output)}", flush=True)


def passed(output):
    count = sum(map(int, re.findall(r"test result: ok\. (\d+) passed", output)))
    if not count:
        sys.exit(f"{output}\nNo test ran.")
    return f"{count} passed"
