#!/usr/bin/env bash
# Usage: scripts/setup.sh [VENV [EXTRA]]
#
# Make a virtual environment (.venv) that has DOLFINx, this package and the tools to test it.
# A DOLFINx 0.11 that is already importable is used as it is; otherwise the `wheels` extra brings
# one. Nothing is installed outside the environment, and a second run costs nothing.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=${1:-.venv}
python=$venv/bin/python
extras=test,docs${2:+,$2}
stamp=$venv/installed-$extras

fail() {
    printf '%s\n' "Set-up failed. $1" "${@:2}" >&2
    exit 1
}

is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }

# The package's own import check, which needs nothing else of the package.
has_dolfinx() { "$1" -c 'import runpy; runpy.run_path("dolfinx_extract/_stack.py")' 2>/dev/null; }

# Usage: find_python CHECK CANDIDATE...  Print the first Python 3.12+ that passes the check.
find_python() {
    local candidate
    for candidate in "${@:2}"; do
        if is_recent "$candidate" && "$1" "$candidate"; then
            command -v "$candidate"
            return
        fi
    done
    return 1
}

makes_venvs() { "$1" -c 'import ensurepip, venv' 2>/dev/null; }

search_path() { "$1" -c 'import sys; print(*sys.path[1:], sep="\n")'; }

create() {
    local base others=(python3.12 python3.13 python3 python3.14 python)
    if base=$(find_python has_dolfinx python3 python /usr/bin/python3); then
        echo "Using the DOLFINx of $base."
        makes_venvs "$base" || fail "$base can't make a virtual environment." \
            "On Debian or Ubuntu: apt-get install python3-venv"
        "$base" -m venv "$venv"
        # --system-site-packages would miss a DOLFINx that is itself in a virtual environment.
        grep -vxFf <(PYTHONPATH= search_path "$python") <(search_path "$base") \
            >"$("$python" -c 'import site; print(site.getsitepackages()[0])')/dolfinx-stack.pth" || true
        touch "$venv/outside-dolfinx"
        return
    fi
    [ "$(uname -sm)" = "Linux x86_64" ] || fail \
        "No DOLFINx 0.11 was found, and its wheels are for Linux x86-64 only. Install it by one of" \
        "  conda install -c conda-forge fenics-dolfinx=0.11 petsc4py" \
        "  apt-get install python3-dolfinx-real python3-gmsh python3-venv  (Debian unstable)" \
        "or use containers/Containerfile, or run \`scripts/debian.sh make demo\` as root."
    others+=("${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python)
    base=$(find_python makes_venvs "${others[@]}") || fail \
        "Neither DOLFINx 0.11 nor a Python 3.12+ with venv was found. Install one by" \
        "  apt-get install python3-venv python3-dev  (Debian 13, Ubuntu 24.04 or newer), or" \
        "  pyenv install 3.12"
    echo "Making $venv with $base."
    "$base" -m venv "$venv"
}

[ -x "$python" ] && cmp -s pyproject.toml "$stamp" && exit
[ -x "$python" ] || create
[ -e "$venv/outside-dolfinx" ] || extras=wheels,$extras
echo "Installing .[$extras] into $venv."
log=$venv/install.log
"$python" -m pip install --editable ".[$extras]" >"$log" 2>&1 ||
    fail "pip could not install .[$extras]. To start afresh, delete $venv. $log ends:" \
        "$(tail -n 15 "$log")"

"$python" -c 'import dolfinx_extract' || fail "The package does not import; see above."
"$python" -c 'import gmsh' || fail "Gmsh lacks a system library. On Debian or Ubuntu:" \
    "  apt-get install $(xargs <scripts/system-packages.txt)"
compiler=${CC:-$("$python" -c 'import sysconfig; print(sysconfig.get_config_var("CC"))')}
command -v "${compiler%% *}" >/dev/null &&
    [ -e "$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ] ||
    fail "DOLFINx compiles its forms, and needs $compiler and Python.h. On Debian or Ubuntu:" \
        "  apt-get install gcc python3-dev"
PATH=$venv/bin:$PATH command -v mpirun >/dev/null ||
    fail "There is no mpirun on the PATH. Load the MPI that DOLFINx was built with."
cp pyproject.toml "$stamp"
