#!/bin/sh
# Usage: make_venv.sh FOLDER PIP_ARGUMENT...
# Make the virtual environment FOLDER if it is not there, and install into it at pinned versions.
set -eu

scripts=$(dirname "$0")
venv=$1
shift

if [ -e "$venv/pyvenv.cfg" ]; then
    if ! "$venv/bin/python" -c 'import pip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
    then
        echo "$venv is broken or older than Python 3.12. Delete it and run this again." >&2
        exit 1
    fi
else
    python=$(sh "$scripts/find_python.sh")
    "$python" "$scripts/check_system.py" platform
    echo "Making $venv with $python"
    "$python" -m venv "$venv"
fi

if ! "$venv/bin/python" -m pip install --constraint "$scripts/../constraints.txt" "$@"; then
    echo "pip could not fill $venv; its reason is above. Run this again once that is mended." >&2
    exit 1
fi
