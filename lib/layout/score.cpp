#include "lib/layout/score.h"

#include <algorithm>

namespace weft {
namespace {

LayoutGoal evenness(std::string name, Extremes counts, std::string_view what) {
  if (counts.most == 0) return {std::move(name), std::nullopt, "there are none"};
  const bool even = counts.least == counts.most;
  return {std::move(name), even,
          even ? fmt::format("{}: {}", what, counts.most)
               : fmt::format("{}: {} to {}", what, counts.least, counts.most)};
}

LayoutGoal parallelism(std::string name, const Layout& layout, ClientAccess access, u32 strips,
                       const Sparing& sparing = {}) {
  const Reach reach = reach_of(layout, access, strips, sparing);
  return {std::move(name), reach.deepest == 1,
          fmt::format(
              "of {} strips, at most {} on a member{}", strips, reach.deepest,
              reach.aligned < reach.deepest ? fmt::format(" ({} if aligned)", reach.aligned) : "")};
}

// The paper's n - g - 1 strips are the data of one row.
LayoutGoal degraded_parallelism(const Layout& layout) {
  const LayoutSpec& spec = layout.spec();
  std::string name = "degraded read parallelism";
  if (spec.spares == 0) return {std::move(name), std::nullopt, "there is no spare space"};
  const u32 strips = (spec.members - spec.spares) * (spec.width - spec.parity) / spec.width;
  return parallelism(std::move(name), layout, ClientAccess::kRead, strips, {Slot(0)});
}

}  // namespace

LayoutScore score_of(const Layout& layout) {
  const LayoutSpec& spec = layout.spec();
  LayoutScore score{.balance = balance_of(layout)};
  score.survives_second =
      spec.members > 2 && spec.tolerance > 0 && spec.tolerance + spec.spares > 1;
  if (score.survives_second) score.second = second_rebuild_load(layout);

  Encoder stored;
  layout.encode(stored);
  // Goals 1, 4 and 6 follow from the form that every layout takes.
  score.goals = {
      {"single failure correcting", spec.tolerance > 0,
       spec.tolerance > 0 ? "no stripe meets a member twice" : "the code has no redundancy"},
      evenness("distributed parity", score.balance.checks, "check strips on a member"),
      evenness("distributed reconstruction", score.balance.shared, "stripes on a pair of members"),
      {"large write optimization", true, "a stripe's data is contiguous"},
      parallelism("read parallelism", layout, ClientAccess::kRead, spec.members),
      {"efficient mapping", true,
       fmt::format("constant time, from {} stored bytes", stored.bytes().size())},
      evenness("distributed sparing", score.balance.spares, "spare strips on a member"),
      degraded_parallelism(layout),
      parallelism("write parallelism", layout, ClientAccess::kWrite, spec.members),
  };
  // For 13 members these are the paper's lengths.
  for (u32 i = 1; i <= 5; ++i) {
    const u32 strips = i * std::max(spec.members / 2, 1U);
    score.working_sets.push_back({strips, reach_of(layout, ClientAccess::kRead, strips).members});
  }
  return score;
}

}  // namespace weft
