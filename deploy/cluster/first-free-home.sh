#!/bin/sh
# Usage: first-free-home.sh SITE SCENARIO [OPTION OF gridparley fleet...]
#
# Replicas are started alike, so each takes the first home whose bundle no other has locked. The
# lock lasts exactly as long as the process, however that ends.
set -eu
site=$1
shift
for bundle in "$site"/nodes/home-*; do
    exec 9<"$bundle"
    if flock -n 9; then
        exec gridparley fleet "$@" --bundle "$bundle"
    fi
done
echo "error: every home in $site/nodes is running; raise count in $1, or scale down" >&2
exit 2
