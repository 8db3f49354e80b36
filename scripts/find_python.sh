# Sourced by the other scripts: `run JOB ...` hands a job to scripts/run.py, under the first Python
# that suits it. Set PYTHON to choose the interpreter.

run() {
    local candidates=(python3.12 python3 python python3.13 python3.14) candidate
    candidates+=("${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python)
    if [ -n "${PYTHON:-}" ]; then candidates=("$PYTHON"); fi
    for candidate in "${candidates[@]}"; do
        if "$candidate" scripts/run.py check 2>/dev/null; then
            exec "$candidate" scripts/run.py "$@"
        fi
    done
    echo "spatialzoo needs Python 3.12 or newer, with its venv module, and found none." >&2
    echo "Install one (for instance: pyenv install 3.12), or set PYTHON to its path." >&2
    exit 1
}
