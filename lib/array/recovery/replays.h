// From manifests to each member's Replays: the changes that its table and data area may lack.
#pragma once

#include <functional>
#include <span>
#include <vector>

#include "lib/array/volume/volume.h"

namespace weft {

inline constexpr size_t kReplayedAtOnce = 128;

// One change of an update, on one live location.
struct LocatedChange {
  Change change;
  Side side = kCurrent;
  Member* member = nullptr;
  Replay replay;
};

// For each update of the manifest, whose encoding has `size` bytes. kCorrupt if it names a place
// that the state does not have.
Result<std::vector<std::vector<LocatedChange>>> locate_changes(const Membership& members,
                                                               const Manifest& manifest, u64 size);

// Moves the blocks that the manifest moves, on the members whose labels do not have that yet. Call
// it for each batch in turn, with what locate_changes() gave.
Task<> replay_moves(const Membership& members, const Manifest& manifest,
                    const std::vector<std::vector<LocatedChange>>& changes);

// Leaves a member one replay for each block, in order, and notes those that are right in place.
Task<> keep_newest_replays(Member& member);

enum class ReplaySource : u8 { kJournal, kDataArea };

// For each replay that has contents in the journal, reads one of its two copies into `buffer`.
// Returns which were right.
Task<std::vector<bool>> verify_replays(Member& member, std::span<const Replay> replays,
                                       const Buffer& buffer, ReplaySource source);

// Writes a member's replays in place, and sets their entries.
Task<> apply_replays(Volume& volume, Member& member);

// A few at a time.
Task<> for_each_live_member(const Membership& members, std::function<Task<>(Member&)> work);
Task<> flush_members(const Membership& members);

}  // namespace weft
