# Sourced by the other scripts: `environment FOLDER REQUIREMENT` makes a virtual environment,
# installs the checkout into it, and puts it first on the PATH. Set PYTHON to choose the interpreter.

suitable_python() {
    local candidates=(python3.12 python3 python python3.13 python3.14) candidate
    candidates+=("${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python)
    if [ -n "${PYTHON:-}" ]; then candidates=("$PYTHON"); fi
    for candidate in "${candidates[@]}"; do
        if "$candidate" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "spatialzoo needs Python 3.12 or newer, with its venv module, and found none." >&2
    echo "Install one (for instance: pyenv install 3.12), or set PYTHON to its path." >&2
    return 1
}

environment() {
    local folder=$1 requirement=$2 python
    # The copy of pyproject.toml marks an installation that finished and is up to date.
    if ! cmp -s pyproject.toml "$folder/pyproject.toml"; then
        python=$(suitable_python)
        echo "Installing spatialzoo into $folder; this takes a minute or two." >&2
        "$python" -m venv "$folder"
        "$folder/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$requirement"
        cp pyproject.toml "$folder/pyproject.toml"
    fi
    PATH="$(cd "$folder" && pwd)/bin:$PATH"
}
