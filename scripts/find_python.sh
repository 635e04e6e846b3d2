#!/bin/sh
# Print the path of a Python 3.12+ that can make virtual environments, or say how to get one.
# PYTHON, if set, is the only one tried.

without_venv=

try() {
    # Running it also weeds out the shims of pyenv versions that are not selected.
    found=$("$1" -c 'import sys; sys.version_info >= (3, 12) and print(sys.executable)' 2>/dev/null)
    [ -n "$found" ] || return 0
    if "$found" -c 'import ensurepip, venv' 2>/dev/null; then
        printf '%s\n' "$found"
        exit 0
    fi
    without_venv=${without_venv:-$found}
}

if [ -n "${PYTHON:-}" ]; then
    try "$PYTHON"
else
    # Oldest first: the pinned versions were chosen on 3.12.
    for version in 3.12 3.13 3.14; do
        try "python$version"
        for python in "${PYENV_ROOT:-$HOME/.pyenv}"/versions/"$version".*/bin/python; do
            try "$python"
        done
    done
    try python3
    try python
fi

if [ -n "$without_venv" ]; then
    version=$("$without_venv" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    echo "$without_venv cannot make virtual environments: its venv module is missing."
    echo "On Debian or Ubuntu: sudo apt-get install python$version-venv"
elif [ -n "${PYTHON:-}" ]; then
    echo "PYTHON=$PYTHON is not a working Python 3.12 or newer. Correct it, or unset it."
else
    echo "No Python 3.12 or newer was found on the PATH or under pyenv."
    echo "On Debian 13 or Ubuntu 24.04: sudo apt-get install python3-venv python3-dev"
    echo "On older systems: pyenv install 3.12"
    echo "If you have one elsewhere: make demo PYTHON=/path/to/python3.12"
fi >&2
exit 1
