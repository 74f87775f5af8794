#!/bin/sh
# Usage: provision.sh FOLDER [OPTION...]. Run again, it keeps every key.
set -eu
gridparley provision "$@" --scenario "$(dirname "$0")/street.toml" --aggregator district >/dev/null
exec gridparley provision "$1" --group district --fleet fleet-1=75 --fleet fleet-2=75
