#!/bin/sh
# The CUDA tests, and `bench` on the GPU and the CPU, with the host's own Python and torch.
# It needs no network and installs nothing for good: infra/gpu-check.sh [FOLDER_OF_WHEELS]
set -eu
python=${PYTHON:-python3}
site=$(mktemp -d)
trap 'rm -rf "$site"' EXIT
if [ $# -gt 0 ]; then
    "$python" -m pip install --quiet --no-index --no-deps --no-compile --target "$site" "$1"/*.whl
fi
cd "$(dirname "$0")/.."
export PYTHONPATH="$PWD/src:$site"
"$python" -m pytest -m cuda tests/model/gat tests/model/guided tests/training/test_gat_training.py
for device in ${DEVICES:-cuda cpu}; do
    "$python" -m gridtwin bench --device "$device" --estimator gat --estimator guided --json \
        --grid ieee30 --grid ieee300 --grid activsg2000 --seconds 1
done
