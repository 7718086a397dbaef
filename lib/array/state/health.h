// What the members that are left amount to.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "lib/array/state/state.h"

namespace weft {

// Slots whose strips cannot be relied on, were `leaving` to leave too.
std::vector<Slot> missing_slots(const State& state, const Shape& shape,
                                std::span<const MemberId> leaving = {});
// Whether every stripe can still be computed.
bool survives(const State& state, const Shape& shape, std::span<const MemberId> leaving = {});
bool survives(const State& state, std::span<const MemberId> leaving = {});
// The most strips that one stripe lacks.
u32 worst_loss(const State& state, const Shape& shape, std::span<const MemberId> leaving = {});
std::vector<MemberId> with_damaged_tables(const State& state);
// It counts those as missing.
u32 failures_tolerated(const State& state, const Shape& shape);

// "slot 2 (/dev/sdc) and slot 5 (/dev/sdf)"
std::string name_members(const State& state, std::span<const MemberId> ids);

// All of a report that the labels hold. Its members are in the order of their ids.
Report describe(const State& state, const Uuid& array);
// Puts them in the order of their slots instead.
void sort_members(Report& report);
// The job that the labels say is unfinished.
std::optional<JobReport> pending_job(const State& state);
// Of the members that are back and behind, the one that was away the shortest.
std::optional<MemberId> next_to_catch_up(const State& state);
// Whether a rebuild, a replacement or a catch-up is unfinished, and which comes first.
std::optional<JobKind> pending_restore(const State& state);

}  // namespace weft
