# shellcheck shell=bash
# Sourced by the other scripts: finds Python and keeps the virtual environment up to date.
#   PYTHON       the interpreter to build the environment with (default: the first that fits)
#   JAXSAE_VENV  the absolute path of the environment (default: .venv in the checkout)

root=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd)
venv=${JAXSAE_VENV:-$root/.venv}

fail() {
    echo "$*" >&2
    exit 1
}

# python_fits INTERPRETER CONDITION, where CONDITION is Python code about `version`.
python_fits() {
    "$1" -c "import ensurepip, sys; version = sys.version_info[:2]; sys.exit(not ($2))" 2>/dev/null
}

# find_python CONDITION prints the first interpreter on PATH or in pyenv that fits.
find_python() {
    local candidate
    for candidate in python3 python python3.{11..19} \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/*/bin/python3; do
        if python_fits "$candidate" "$1"; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

choose_python() {
    local supported='version >= (3, 11)'
    local needed='Python 3.11 or later with its venv module (python3-venv on Debian and Ubuntu)'
    if [[ -z ${PYTHON:-} ]]; then
        find_python "$supported" || fail "Found no $needed. Install it, or set PYTHON to its path."
    elif python_fits "$PYTHON" "$supported"; then
        echo "$PYTHON"
    else
        fail "PYTHON=$PYTHON is not $needed."
    fi
}

# An environment holds absolute paths, so moving the checkout also calls for a new one.
install_stamp() {
    echo "$root"
    cat "$root/pyproject.toml"
}

environment_is_current() {
    local identify='import sys; print(sys.base_prefix, sys.version)' built_with
    [[ -f $venv/.installed && $(<"$venv/.installed") == "$(install_stamp)" ]] || return 1
    built_with=$("$venv/bin/python" -c "$identify" 2>/dev/null) || return 1
    [[ -z ${PYTHON:-} || $("$PYTHON" -c "$identify" 2>/dev/null) == "$built_with" ]]
}

ensure_environment() {
    environment_is_current && return
    local python
    python=$(choose_python) || exit 1
    if [[ -d $venv && ! -f $venv/pyvenv.cfg && -n $(ls -A "$venv") ]]; then
        fail "$venv is not a virtual environment. Move it away, or set JAXSAE_VENV."
    fi
    echo "Installing jaxsae and its dependencies into $venv ..." >&2
    "$python" -m venv --clear "$venv"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
        --editable "${root}[test]" >&2
    # Written last, so that an install that was cut short is done again.
    install_stamp >"$venv/.installed"
}

# lowest_versions INTERPRETER prints each dependency, pinned to its lower bound.
lowest_versions() {
    "$1" - "$root/pyproject.toml" <<'END'
import sys, tomllib

with open(sys.argv[1], "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["arviz"], *extras["dask"], *extras["geo"]]:
    name, _, bound = requirement.partition(">=")
    print(f"{name.partition('[')[0]}=={bound}" if bound else sys.exit(f"{name} has no lower bound"))
END
}

# fit_milk COMMAND [OPTION...] runs the main job with the given jaxsae executable.
fit_milk() {
    "$1" fit "$root/jaxsae/datasets/milk.csv" --formula "direct_est ~ C(major_area)" \
        --area small_area --se std_error --bootstrap 10000 "${@:2}"
}
