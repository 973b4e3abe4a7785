#!/bin/sh
# Installs the Debian packages behind the named programs, where those are missing.
set -eu

missing=""
for program in "$@"; do
    case $program in
        java) package=default-jre-headless ;;
        mvn) package=maven ;;
        influxd) package=influxdb ;;
        *) package=$program ;;
    esac
    command -v "$program" >/dev/null 2>&1 || missing="$missing $package"
done
[ -n "$missing" ] || exit 0

if ! command -v apt-get >/dev/null 2>&1; then
    echo "This machine has no apt. What needs these will not run until you install them:$missing" >&2
    exit 0
fi
sudo=""
[ "$(id -u)" -eq 0 ] || sudo=sudo
echo "Installing with apt:$missing" >&2
$sudo apt-get update -qq
# shellcheck disable=SC2086
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $missing

# The package starts a server of its own on every interface, which gridtwin does not use.
case $missing in *influxdb*)
    if [ -d /run/systemd/system ]; then $sudo systemctl disable --now influxdb; fi
esac
