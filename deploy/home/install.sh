#!/bin/sh
# The lean install for a home's computer. Run it again to upgrade.
#   deploy/home/install.sh FOLDER [sml]
# FOLDER becomes a virtual environment with bin/gridparley. `sml` adds German meters (GPL).
set -eu
here=$(cd "$(dirname "$0")" && pwd)
folder=${1:?name the folder to install into, such as /opt/gridparley/.venv}
python=${PYTHON:-python3}

"$python" -c '
import sys
if sys.version_info < (3, 11):
    sys.exit("gridparley needs Python 3.11 or later: set PYTHON=python3.11")
if sys.maxsize < 2**32:
    sys.exit("gridparley needs a 64-bit system: its solvers have no 32-bit builds")
'
"$python" -m venv "$folder"
"$folder/bin/python" -m pip install --quiet --no-cache-dir --disable-pip-version-check \
    "$here${2:+[$2]}"
# A fifth of the whole is the test suites of NumPy and SciPy, which nothing imports.
find "$folder"/lib/python3*/site-packages/numpy "$folder"/lib/python3*/site-packages/scipy \
    -type d -name tests -prune -exec rm -r {} +
echo "Installed $folder/bin/gridparley"
