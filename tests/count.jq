# From Meson's test log to "N passed, N failed", counting GoogleTest's and TAP's cases one by one.
# A program with no cases counts as one, and one that dies counts at least one failure.
def count($pattern): [(.stdout // "") | splits("\n") | select(test($pattern))] | length;

map(
  {
    passed: count("^\\[       OK \\] |^ok (?!.*# SKIP)"),
    failed: count("^\\[  FAILED  \\] .* ms\\)$|^not ok "),
    skipped: count("^\\[  SKIPPED \\] .* ms\\)$|^ok .*# SKIP")
  } as $cases
  | .result as $result
  | $cases
  | if $result != "OK" and $result != "SKIP" then .failed = ([.failed, 1] | max)
    elif add > 0 then .
    elif $result == "OK" then .passed = 1
    else .skipped = 1
    end
)
| (map(.skipped) | add) as $skipped
| "\(map(.passed) | add) passed, \(map(.failed) | add) failed"
  + if $skipped > 0 then ", \($skipped) skipped" else "" end
