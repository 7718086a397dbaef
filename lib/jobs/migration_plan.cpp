#include "lib/jobs/migration_plan.h"

#include <algorithm>

#include "lib/base/text.h"

namespace weft {
namespace {

constexpr u64 kMostSteps = 200'000;  // Each costs a checkpoint.

// How many steps it takes, if it gets to the end.
std::optional<u64> count_steps(MigrationPlan plan) {
  for (u64 steps = 0; steps < kMostSteps; ++steps) {
    if (is_finished(plan.to, plan.migration)) return steps;
    const ArrayBlock next = reach(plan.from, plan.to, plan.migration);
    if (std::exchange(plan.migration.cursor, next) == next) break;
  }
  return std::nullopt;
}

// A size that is asked for may use half of the usual gap, so that rounding does not refuse it. The
// `present` size may use as much as an upgrade does.
u64 most_blocks(const Geometry& geometry, u64 ring, u64 present) {
  return std::max(capacity_of(geometry, ring, 2),
                  std::min(present, capacity_of(geometry, ring, kLeastGapParts)));
}

std::vector<u8> placement_of(const Shape& shape) {
  Shape bare{.geometry = shape.geometry, .current = shape.current, .target = shape.target};
  Encoder out;
  bare.encode(out);
  return out.take();
}

}  // namespace

bool is_finished(const Shape& to, const Migration& migration) {
  return migration.cursor == (migration.backward ? ArrayBlock(0) : to.start_of(to.end_stripe()));
}

ArrayBlock reach(const Shape& from, const Shape& to, const Migration& migration) {
  const ArrayBlock cursor = migration.cursor;
  if (!migration.backward) {
    if (cursor.value >= from.blocks) return to.start_of(to.end_stripe());
    u64 gap = (from.base + from.ring - to.base) % from.ring;
    // In a shorter ring it wraps round sooner, and is then that much nearer to the old data.
    if (to.ring < from.ring && to.base + to.depth() > to.ring)
      gap -= std::min(gap, from.ring - to.ring);
    const Stripe end = to.stripe_reaching(gap + from.first_depth(from.stripe_of(cursor)));
    return std::max(cursor, to.start_of(std::min(end, to.end_stripe())));
  }
  const u64 gap = (to.base + from.ring - from.base) % from.ring;
  const u64 in_use = from.end_depth(from.stripe_from(std::min(cursor, ArrayBlock(from.blocks))));
  Stripe low(0);
  Stripe high = to.stripe_of(cursor);
  while (low < high) {
    const Stripe middle = low + (high - low) / 2;
    if (to.first_depth(middle) + gap >= in_use) {
      high = middle;
    } else {
      low = middle + 1;
    }
  }
  return to.start_of(high);
}

Result<MigrationPlan> plan_migration(const Shape& from, Shape to, std::optional<u64> blocks) {
  const u64 most = most_blocks(to.geometry, to.ring, from.blocks);
  to.blocks = blocks.value_or(std::max(capacity_of(to.geometry, to.ring), from.blocks));
  if (to.blocks == 0) return fail(Errc::kInvalid, "the size must be at least 4K");
  if (to.blocks > most) {
    return fail(Errc::kRefused,
                "the new geometry holds {} and not {}; add members, or shrink the file system, "
                "discard what lies beyond it, and give --size {}",
                format_size(most * kBlockSize), format_size(to.blocks * kBlockSize),
                most * kBlockSize);
  }
  MigrationPlan forward{from, to};
  forward.from.blocks = std::min(from.blocks, to.blocks);

  // If only the size changes, the data can stay where it is.
  if (placement_of(from) == placement_of(to) &&
      (to.ring == from.ring || from.base + from.depth() <= from.ring)) {
    forward.to.base = from.base;
    forward.migration.cursor = to.start_of(forward.from.end_stripe());
    return forward;
  }
  forward.to.base = (from.base + forward.from.depth()) % from.ring;
  std::optional<u64> steps = count_steps(forward);

  if (to.blocks <= most_blocks(to.geometry, from.ring, from.blocks)) {
    MigrationPlan backward = forward;
    backward.to.ring = from.ring;
    backward.to.base = (from.base + from.ring - to.depth()) % from.ring;
    backward.migration = {true, to.start_of(to.end_stripe())};
    const std::optional<u64> others = count_steps(backward);
    if (others && (!steps || *others < *steps / 4)) return backward;
  } else if (!steps && to.ring > from.ring) {
    return fail(Errc::kRefused,
                "this change cannot be made while claiming larger members; first run "
                "'weft migrate' with no other flag, then change the geometry");
  }
  if (steps) return forward;
  return fail(
      Errc::kRefused,
      "the layouts spread neighbouring stripes further than the gap of {} on each member allows; "
      "choose a smaller --strip or --tile, another --layout, or a smaller --size",
      format_size((from.ring - forward.from.depth()) * kBlockSize));
}

std::optional<MigrationPlan> plan_shorter_ring(const Shape& from, u64 ring) {
  MigrationPlan plan{from, from};
  const u64 gap_begins = (from.base + from.depth()) % from.ring;
  plan.to.ring = ring;
  plan.to.base = gap_begins < ring ? gap_begins : 0;
  return count_steps(plan) ? std::optional(plan) : std::nullopt;
}

Result<MigrationPlan> plan_reversal(const State& state) {
  if (state.upgraded) {
    return fail(
        Errc::kRefused,
        "this migration is part of an upgrade, which has no way back; to hold it: weft pause {}",
        state.name);
  }
  const Shape& old = state.shapes[0];
  MigrationPlan plan{state.shapes[1], old, {!state.migration.backward, ArrayBlock(), true}};
  plan.from.blocks = old.blocks;
  const ArrayBlock cursor = state.migration.cursor;
  const ArrayBlock end = old.start_of(old.end_stripe());
  const bool all_beyond = cursor.value >= old.blocks;
  if (all_beyond && plan.from.base == old.base && placement_of(plan.from) == placement_of(old)) {
    // Only the size was changing, so the data lies where it did. The new shape has kept track of
    // it.
    plan.to = plan.from;
    plan.migration = {.backward = false, .cursor = end, .cancelled = true};
    return plan;
  }
  const Stripe stripe = state.migration.backward ? old.stripe_from(cursor) : old.stripe_of(cursor);
  plan.migration.cursor = all_beyond ? end : old.start_of(stripe);
  if (count_steps(plan)) return plan;
  return fail(Errc::kRefused,
              "the gap on the members is too small to move the data back from here; let the "
              "migration finish with 'weft wait {}', and then migrate again",
              state.name);
}

}  // namespace weft
