#!/usr/bin/env bash
# Build the image and run it, with neither a Docker engine nor an image registry.
# Needs root, buildah, debootstrap and about 15 GB of scratch space.
# Usage: docker/try_image.sh [ROOTFS]   where ROOTFS is a debootstrap of Debian 13 to use again.
set -euo pipefail

for tool in buildah debootstrap; do
    command -v "$tool" >/dev/null || { echo "Missing $tool: apt-get install $tool" >&2; exit 1; }
done
[ "$(id -u)" -eq 0 ] || { echo "Run this as root, which debootstrap needs." >&2; exit 1; }

checkout=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
chmod a+rx "$work"
rootfs=${1:-$work/rootfs}
[ -e "$rootfs/etc/debian_version" ] || debootstrap --variant=minbase trixie "$rootfs"

export BUILDAH_ISOLATION=chroot
buildah() { command buildah --storage-driver vfs --root "$work/images" --runroot "$work/state" "$@"; }

base=$(buildah from scratch)
buildah add --quiet "$base" "$rootfs" /
buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$base"
buildah commit --quiet --rm "$base" localhost/debian-13

# pip trusts what the host trusts, which matters behind a proxy.
mkdir "$work/pip"
cp /etc/ssl/certs/ca-certificates.crt "$work/pip/host.crt"
printf '[global]\ncert = /etc/xdg/pip/host.crt\n' >"$work/pip/pip.conf"
buildah build --pull-never --build-arg BASE=localhost/debian-13 --volume "$work/pip:/etc/xdg/pip:ro" \
    --file "$checkout/docker/Dockerfile" --tag localhost/vms-fenicsx "$checkout"

setting() {
    buildah inspect --type image --format "{{range .OCIv1.Config.$1}}{{println .}}{{end}}" \
        localhost/vms-fenicsx | grep .
}
mapfile -t entrypoint < <(setting Entrypoint)
mapfile -t default_command < <(setting Cmd)
container=$(buildah from --pull-never localhost/vms-fenicsx)
data=$work/data
install -d -m 777 "$data"
run() {
    buildah run ${user:+--user "$user"} --volume "$data:/data" "$container" -- \
        "${entrypoint[@]}" "$@" </dev/null
}

echo "== The default command, not as root"
[ "$(run id -u)" -ne 0 ]
run "${default_command[@]}" | tee "$work/table"
grep -q '1\.138' "$work/table"
ls "$data"/out/*.png

echo "== An example on two ranks, as a user whom the image does not know"
run rm -rf /tmp/cache /tmp/matplotlib # A new container would not hold the first user's caches.
user=4321:4321 run vms-fenicsx example heated_pin
user=4321:4321 run timeout 300 mpirun -n 2 vms-fenicsx solve heated_pin/heated_pin.toml
ls "$data"/heated_pin/heated_pin-results/{report.html,summary.json,*.png}

echo "== A form compiled by DOLFINx"
user=4321:4321 run python -c 'from mpi4py import MPI
import dolfinx, ufl
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
assert abs(dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.dx(mesh))) - 1) < 1e-12'

echo "The image works. Its files take $(user=root run du -shx / | cut -f1)."
