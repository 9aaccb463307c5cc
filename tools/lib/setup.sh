# Sourced by the commands in tools/. Installs what is missing, and keeps downloads outside the checkout.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

cache="${XDG_CACHE_HOME:-$HOME/.cache}/canzona"
# Ranks on this machine only, over shared memory, even if they outnumber the cores.
read -ra mpirun <<<"mpirun $(<tools/lib/mpirun-flags.txt)"

say() { printf '\n== %s\n' "$*" >&2; }

need_packages() {
  if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian or Ubuntu, so these packages (or their equals) are assumed: $*" >&2
    return
  fi
  local package missing=() apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
  for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  say "Installing ${missing[*]}"
  if ((EUID != 0)); then
    command -v sudo >/dev/null || { echo "There is no sudo. As root, run: apt-get install ${missing[*]}" >&2; exit 2; }
    apt=(sudo "${apt[@]}")
  fi
  "${apt[@]}" update >&2
  "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null
}

need_build_packages() {
  need_packages g++ cmake ninja-build ccache pkg-config nlohmann-json3-dev libcli11-dev libfmt-dev libxxhash-dev \
    libdnnl-dev libopenblas-openmp-dev libopenmpi-dev openmpi-bin "$@"
}

# Current Megatron releases need Python 3.12, so take that or a later one wherever it is installed.
best_python() {
  local candidate
  for candidate in python3 python3.{12,13,14} "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-4].*/bin/python3; do
    if "$candidate" -c 'import ensurepip, os, sys, sysconfig
sys.exit(sys.version_info < (3, 12) or not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  echo python3
}

# Puts a virtual environment with the pinned tools on PATH.
need_python_tools() {
  need_packages python3-venv python3-dev catch2 git
  local python venv stamp
  python=$(best_python)
  venv="$cache/venv-$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')"
  [[ -x $venv/bin/pip ]] && "$venv/bin/python" -c '' 2>/dev/null || "$python" -m venv --clear "$venv"
  stamp="$venv/installed-$(cat tools/requirements*.txt | sha256sum | cut -c1-16)"
  if [[ ! -e $stamp ]]; then
    say "Installing tools/requirements.txt into $venv"
    "$venv/bin/pip" install --quiet --no-compile -r tools/requirements.txt
    "$venv/bin/pip" install --quiet --no-compile --no-deps -r tools/requirements-alone.txt
    touch "$stamp"
  fi
  export VIRTUAL_ENV="$venv" PATH="$venv/bin:$PATH"
  # Without cached bytecode, each import of PyTorch takes several times as long.
  export PYTHONPYCACHEPREFIX="$cache/bytecode"
  unset PYTHONDONTWRITEBYTECODE
}
