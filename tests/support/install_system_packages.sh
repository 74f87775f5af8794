#!/bin/sh
# Installs the programs that tests start, where that is possible; elsewhere, says how.
PATH="$PATH:/usr/sbin:/sbin"
missing=""
for pair in mosquitto:mosquitto prometheus:prometheus chromium:chromium ip:iproute2 \
    systemd-analyze:systemd; do
    command -v "${pair%:*}" >/dev/null || missing="$missing ${pair#*:}"
done
[ -n "$missing" ] || exit 0

if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    echo "Installing$missing"
    export DEBIAN_FRONTEND=noninteractive
    apt-get update -qq
    # shellcheck disable=SC2086
    apt-get install -y -qq --no-install-recommends $missing >/dev/null && exit 0
fi
echo "Some tests will be skipped. To run them: sudo apt-get install$missing"
