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
// Those, the members with bad blocks, and `silent`.
std::vector<MemberId> unreliable_members(const State& state, std::span<const MemberId> silent = {});
// It counts those as missing, and is 0 with open losses.
u32 failures_tolerated(const State& state, const Shape& shape,
                       std::span<const MemberId> silent = {});
// Whether all that can be read with this member can be read without it.
bool can_do_without(const State& state, MemberId id, std::span<const MemberId> silent);
// Whether a member that is in is being copied into spare space.
bool is_draining(const State& state, MemberId id);
// Why a failing member is not to be drained now, if there is a reason besides the lack of a spare.
std::optional<std::string> why_not_drain(const State& state, MemberId id);
// Whether some data cannot be computed, and has not been given up.
bool has_open_losses(const State& state);

// "slot 2 (/dev/sdc) and slot 5 (/dev/sdf)"
std::string name_members(const State& state, std::span<const MemberId> ids);

// All of a report that the labels hold. Its members are in the order of their ids. `silent` are in,
// but do not answer.
Report describe(const State& state, const Uuid& array, std::span<const MemberId> silent = {});
// Completes "slot 2 is failing: ".
const char* describe(Symptom symptom);
// Puts them in the order of their slots instead.
void sort_members(Report& report);
// The job that the labels say is unfinished.
std::optional<JobReport> pending_job(const State& state);
// Of the members that are back and behind, the one that was away the shortest.
std::optional<MemberId> next_to_catch_up(const State& state);
// Whether a rebuild, a replacement or a catch-up is unfinished, and which comes first.
std::optional<JobKind> pending_restore(const State& state);
// The first member that this is for.
std::optional<MemberId> member_being_restored(const State& state);

}  // namespace weft
