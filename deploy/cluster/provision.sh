#!/bin/sh
# Usage: provision.sh FOLDER [OPTION...]. Run again, it keeps every key, and the clock.
set -eu
here=$(dirname "$0")
gridparley provision "$@" --scenario "$here/street.toml" --aggregator district >/dev/null
gridparley provision "$1" --group district --fleet fleet-1=75 --fleet fleet-2=75

# The utility and the homes must agree on when their fast clock started, so they read one file.
[ -f "$1/clock-started" ] || date -u +%Y-%m-%dT%H:%M:%SZ >"$1/clock-started"
sed "/^\[clock\]/a real_start = $(cat "$1/clock-started")" "$here/utility.toml" >"$1/utility.toml"
