#!/usr/bin/env bash
# Install into a clean environment and use it from outside the checkout.
#   check_install.sh PYTHON wheel           from a built wheel, without torch
#   check_install.sh PYTHON git             from this repository's last commit, by its URL
#   check_install.sh PYTHON oldest TORCH    with the oldest Gymnasium and SB3 that the package accepts
set -euo pipefail
python=$1 root=$(cd "$(dirname "$0")/.." && pwd) work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"$python" -m venv "$work/env"
bin=$work/env/bin

case $2 in
wheel)
    "$python" -m build --outdir "$work/dist" "$root" >"$work/build.log" 2>&1 || { cat "$work/build.log"; exit 1; }
    "$bin/pip" install --quiet "$work"/dist/*.whl
    ;;
git)
    "$bin/pip" install --quiet "git+file://$root"
    ;;
oldest)
    "$bin/pip" install --quiet "$3"
    # shellcheck disable=SC2046
    "$bin/pip" install --quiet "$root[train]" pytest hypothesis moviepy \
        $(grep -oE '(gymnasium|stable-baselines3)>=[0-9.]+' "$root/pyproject.toml" | tr '>' '=')
    cd "$work"
    "$bin/pip" list 2>/dev/null | grep -iE '^(gymnasium|stable.baselines3) '
    "$bin/pytest" -q -p no:cacheprovider "$root"/tests/test_{env,vector_env,stages,sb3,training,rendering}.py
    exit
    ;;
esac
cd "$work"
"$bin/attitude-gym" compare --episodes 10
