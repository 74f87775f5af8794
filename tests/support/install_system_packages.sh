#!/bin/sh
# Installs the programs that tests start, where that is possible; elsewhere, says how.
PATH="$PATH:/usr/sbin:/sbin"
here=$(dirname "$0")
missing=""
for pair in mosquitto:mosquitto prometheus:prometheus chromium:chromium ip:iproute2 \
    systemd-analyze:systemd node:nodejs npm:npm; do
    command -v "${pair%:*}" >/dev/null || missing="$missing ${pair#*:}"
done

if [ -n "$missing" ] && [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    echo "Installing$missing"
    export DEBIAN_FRONTEND=noninteractive
    apt-get update -qq
    # shellcheck disable=SC2086
    apt-get install -y -qq --no-install-recommends $missing >/dev/null && missing=""
fi
[ -z "$missing" ] || echo "Some tests will be skipped. To run them: sudo apt-get install$missing"

# An independent OCPP implementation, which holds the home's messages to the schemas.
if [ ! -d "$here/node_modules/ocpp-rpc" ] && command -v npm >/dev/null; then
    npm install --prefix "$here" --no-save --no-package-lock --ignore-scripts --no-audit \
        --no-fund --silent ocpp-rpc@2 || echo "The OCPP tests need npm's ocpp-rpc, which failed."
fi
