#!/bin/sh
# Runs a compiler, and keeps what it says beside the object, where tools/lint looks for warnings. -Werror would
# do the same, but a build with it and one without could not share their objects.
for word; do
  [ "$previous" = -o ] && said=$word.warnings
  previous=$word
done
[ -n "$said" ] || exec "$@"
"$@" 2>"$said"
status=$?
cat "$said" >&2
exit $status
