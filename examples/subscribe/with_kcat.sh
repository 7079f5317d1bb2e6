#!/bin/sh
# Print estimates as JSON Lines. Arguments go to kcat: -e stops at the end, and -o end starts there.
exec kcat -C -q -u -b "${KALMON_BROKERS:-127.0.0.1:9092}" -X isolation.level=read_committed \
    -t "${KALMON_TOPIC_PREFIX:-kalmon}.thermal.estimates" "$@"
