#!/usr/bin/env bash
# Install the last commit as a wheel and from a git URL, each into a new environment outside
# the checkout, and solve the demo and every example there.
# Takes some minutes and 3 GB of scratch space.
set -euo pipefail

checkout=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

python=$(sh "$checkout/scripts/find_python.sh")
url=$("$python" -c 'import pathlib, sys; print(pathlib.Path(sys.argv[1]).as_uri())' "$checkout")

# By the two commands that `vms-fenicsx example` prints.
run_examples() {
    vms-fenicsx example >list
    for name in $(sed '/^$/,$d' list | cut -d' ' -f1); do
        grep '^    vms-fenicsx' list | sed "s/NAME/$name/g" | sh -e >"$name.log"
        ls "$name/$name-results/report.html"
    done
}

run_demo() {
    "$1/bin/vms-fenicsx" demo --out "$1-out" | tee table
    grep -q '1\.138' table
    ls "$1"-out/*.png
    mkdir "$1-examples"
    (
        cd "$1-examples"
        PATH=$work/$1/bin:$PATH
        run_examples
    )
}

echo "== A wheel, without DOLFINx"
git clone --quiet "$checkout" source
"$python" -m venv from-wheel
from-wheel/bin/pip wheel --quiet --no-deps --wheel-dir dist ./source
rm -rf source
wheel=$(echo dist/*.whl)
from-wheel/bin/pip install --quiet "$wheel"
if from-wheel/bin/vms-fenicsx --version 2>message || grep -q Traceback message; then
    echo "Expected a plain message about the missing DOLFINx." >&2
    exit 1
fi
grep DOLFINx message

echo "== A wheel"
from-wheel/bin/pip install --quiet "${wheel}[fenicsx]"
run_demo from-wheel

echo "== A git URL"
"$python" -m venv from-git
from-git/bin/pip install --quiet "git+$url" dolfinx-solver-real
run_demo from-git

echo "Both installations work."
