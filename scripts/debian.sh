#!/usr/bin/env bash
# Usage: scripts/debian.sh COMMAND...
#
# Run a command, as root, in a copy of this checkout on Debian unstable, which packages DOLFINx with
# Open MPI and hypre for x86-64 and arm64. The system is built once, in $DEBIAN_TREE, from
# $DEBIAN_MIRROR, or else this machine's own Debian mirror, or else debootstrap's.
set -euo pipefail
cd "$(dirname "$0")/.."
tree=$(realpath -m "${DEBIAN_TREE:-/var/tmp/dolfinx-extract-sid}")
packages=containers/debian-packages.txt

if [ "$(id -u)" != 0 ] || ! command -v debootstrap >/dev/null; then
    echo "This needs root and debootstrap (apt-get install debootstrap)." >&2
    exit 1
fi

# The mounts live in a namespace of their own and end with it, so the tree is always safe to delete.
inside() {
    unshare --mount bash -ec '
        mount -t proc proc "$0/proc"
        mount --rbind /dev "$0/dev"
        mount --rbind /sys "$0/sys"
        exec chroot "$0" env --chdir=/src --unset=MAKEFLAGS --unset=PYTHONPATH --unset=TMPDIR \
            HOME=/root LC_ALL=C.UTF-8 PATH=/usr/sbin:/usr/bin VENV=/opt/venv "$@"' "$tree" "$@"
}

if [ ! -e "$tree/etc/debian_version" ] || [ -e "$tree/debootstrap" ]; then
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 2>/dev/null | head -1) || true
    mirror=${DEBIAN_MIRROR:-$mirror}
    unshare --mount debootstrap --variant=minbase sid "$tree" ${mirror:+"$mirror"}
fi

rm -rf "$tree/src"
mkdir "$tree/src"
tar -c --exclude=./.venv --exclude='.*_cache' --exclude=__pycache__ --exclude=_build . |
    tar -x --no-same-owner -C "$tree/src"

# Reach the network as this machine does: its names, proxies and certificate authorities.
cp --dereference /etc/resolv.conf /etc/hosts "$tree/etc"
if ! cmp -s "$packages" "$tree/installed-packages"; then
    { apt-config dump 2>/dev/null | grep -iE '^Acquire::(Check-|https?::Proxy)' || true; } \
        >"$tree/etc/apt/apt.conf.d/99host"
    [ ! -d /usr/local/share/ca-certificates ] ||
        cp -rL /usr/local/share/ca-certificates "$tree/usr/local/share"
    inside apt-get update
    inside DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $(<"$packages")
    inside apt-get clean
    cp "$packages" "$tree/installed-packages"
fi
inside "$@"
