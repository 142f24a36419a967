#!/usr/bin/env bash
# Builds the images with buildah and runs a federation in them, with no container engine. It needs root.
# The base is a minimal Debian with Python, which debootstrap makes unless ROOTFS names one.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d "${TMPDIR:-/tmp}/glucofed-images.XXXXXX")
chmod 755 "$work"
services=()
finish() {
    for service in "${services[@]}"; do kill -- "-$service" 2>/dev/null || true; done
    wait
    rm -rf --one-file-system "$work"
}
trap finish EXIT
export BUILDAH_ISOLATION=chroot BUILDAH_FORMAT=docker
buildah=(buildah --root "$work/storage" --runroot "$work/run" --storage-driver "${STORAGE_DRIVER:-vfs}")

if [ -z "${ROOTFS:-}" ]; then
    ROOTFS=$work/rootfs
    debootstrap --variant=minbase --include=python3,python3-venv,python-is-python3,ca-certificates,tzdata bookworm "$ROOTFS"
fi
base=$("${buildah[@]}" from scratch)
"${buildah[@]}" add --quiet "$base" "$ROOTFS" /
"${buildah[@]}" config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$base"
"${buildah[@]}" commit --quiet --rm "$base" localhost/base

# While it builds, pip gets this machine's authorities and local wheels.
lent=(--volume /etc/ssl/certs:/etc/ssl/certs:ro --build-arg PIP_CERT=/etc/ssl/certs/ca-certificates.crt)
if [ -d "${PIP_FIND_LINKS:-}" ]; then lent+=(--volume "$PIP_FIND_LINKS:/wheels:ro" --build-arg PIP_FIND_LINKS=/wheels); fi
build() {
    "${buildah[@]}" build --pull-never --file docker/Dockerfile --ignorefile docker/Dockerfile.dockerignore \
        "${lent[@]}" --build-arg BASE=localhost/base --target "$1" --tag "localhost/$1" "${@:2}" .
}
build runtime
for target in coordinator site ward; do
    build "$target" --build-arg RUNTIME=localhost/runtime
    "${buildah[@]}" from --quiet --pull-never --name "$target" "localhost/$target"
done

# The folders stand in for the compose file's volumes, and loopback for its network.
install --directory --owner 10001 --mode 700 "$work"/{coordinator,north,south,invitations,north-data,south-data,tls}
within() {
    local image=$1 party=$2 data=()
    if [ "$party" != coordinator ]; then data=(--volume "$work/$party-data:/data" --volume "$work/tls:/tls:ro"); fi
    "${launcher[@]}" "${buildah[@]}" run --volume "$work/$party:/state" --volume "$work/invitations:/invitations" \
        "${data[@]}" "$image" -- "${@:3}" </dev/null
}
launcher=()
# What the image itself declares, as one word on each line.
declared() {
    "${buildah[@]}" inspect --type image "localhost/$1" \
        | python3 -c "import json, sys; c = json.load(sys.stdin)['Docker']['config']; print(*$2, sep='\n')"
}
start() {
    mapfile -t words < <(declared "$1" "c['Entrypoint'] + c['Cmd']")
    (launcher=(exec setsid) && within "$1" "$2" "${words[@]}" "${@:3}") >"$work/$1-$2.log" 2>&1 &
    services+=($!)
}
is_healthy() {
    mapfile -t words < <(declared "$1" "c['Healthcheck']['Test'][1:]")
    within "$1" "$2" "${words[@]}" >/dev/null 2>&1
}
await_health() {
    for _ in $(seq 40); do if is_healthy "$@"; then echo "Healthy: $*"; return; fi; sleep 2; done
    cat "$work/$1-$2.log"
    return 1
}
refuse_health() { if is_healthy "$@"; then echo "Healthy although it is not running: $*"; return 1; fi; echo "Not healthy, rightly: $*"; }

[ "$(within site north id -u)" = 10001 ]
within coordinator coordinator glucofed coordinator init --host 127.0.0.1 --port 18443 --dir /state
refuse_health coordinator coordinator
start coordinator coordinator --listen 127.0.0.1
await_health coordinator coordinator
seed=0
for site in north south; do
    within site $site python -c "import glucofed; from glucofed_simulations.synthetic import generate_cohort
glucofed.write_plain_table(generate_cohort(5, 7, seed=$((seed += 1))), '/data/patients.csv')"
    within coordinator coordinator glucofed coordinator invite $site --out /invitations/$site.json --dir /state
    within site $site glucofed site join /invitations/$site.json --data /data --dir /state
    refuse_health site $site
    start site $site
done
await_health site north
await_health site south
within coordinator coordinator glucofed coordinator run preset=fast rounds=2 --dir /state

install --owner 10001 "$work/coordinator/server.pem" "$work/tls/ward.pem"
refuse_health ward north
start ward north --host 127.0.0.1
await_health ward north
curl --fail --silent --noproxy '*' --cacert "$work/coordinator/ca.crt" --header "Authorization: Bearer $(cat "$work/north/token")" \
    https://127.0.0.1:8443/v1/patients/synthetic-01/forecast | grep --quiet '"variant":"personal"'
"${buildah[@]}" images
echo "The images were built, trained a model together, and served it."
