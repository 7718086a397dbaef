// Commits updates in batches, and takes checkpoints.
//
// 1. One batch is appended and flushed at a time, so a manifest proves every earlier batch
//    committed. A stripe is in at most one batch, since its lock is held until it is in place.
// 2. No block with contents that count is overwritten before its batch is flushed everywhere.
// 3. A manifest lies on enough members that no loss which the code survives takes them all.
// 4. A checkpoint makes blocks and tables durable, then says "applied" in every label, and only
//    then "tail". It leaves the journal empty, so the journal is a list and not a ring.
// 5. Cells change hands only in the write that says "tail", so a manifest always means the cells
//    of the state that it is read with.
#pragma once

#include <deque>
#include <functional>
#include <memory>
#include <vector>

#include "lib/array/members/membership.h"
#include "lib/store/manifest.h"

namespace weft {

// A block's place on a live member.
struct Placed {
  Member* member = nullptr;
  MemberId id;
  MemberBlock block;
  Checksum checksum;
  const u8* contents = nullptr;  // For put(), null leaves the block as it is and sets its entry.
  bool has_entry = false;        // For put(): its entry is right already.
};

// Where a change lies on a location.
inline MemberBlock block_at(const Shape& shape, const StripLocation& location, u32 position, u32 lane) {
  return shape.at_depth(location.depth +
                        u64{position % shape.code().elements()} * shape.geometry.lanes() + lane);
}

// Calls visit(index, location, block) for each location of each change, in the order of the journal.
void for_each_location(const Shape& shape, const StripeMap& map, const Update& update, auto visit) {
  for (size_t index = 0; index < update.changes.size(); ++index) {
    const Change& change = update.changes[index];
    for (const StripLocation& location : map[change.position / shape.code().elements()]) {
      if (location.live()) visit(index, location, block_at(shape, location, change.position, change.lane));
    }
  }
}

class Journal {
 public:
  explicit Journal(Membership& members) : members_(members) {}

  // After recovery. Sequence numbers go on from `last`.
  void resume_after(Sequence last) { sequence_ = std::max(sequence_, last); }
  void note_replayed(Sequence last) {
    resume_after(last);
    last_batch_ = std::max(last_batch_, last);
  }

  // `contents` has one block for each change. Calls `on_durable` once the update is, and returns
  // once it is in place too. kGone if the array was suspended, with the update perhaps committed.
  Task<Status> commit(const Update& update, const StripeMap& map, std::span<const u8* const> contents,
                      std::function<void()> on_durable);
  // Writes blocks that no cut can harm: what their places should hold already, or places not yet
  // in use. They count from the next checkpoint.
  Task<Status> put(std::span<const Placed> blocks);

  // `change` is given the checkpoint's sequence number, and takes effect with it.
  Task<Status> checkpoint(std::function<void(Sequence)> change = {});
  // When something was last committed or put that no checkpoint holds yet.
  [[nodiscard]] std::optional<Instant> last_unsaved() const { return last_unsaved_; }
  [[nodiscard]] u64 times_full() const { return times_full_; }
  Task<> drain() { return committer_.join(); }

 private:
  struct Batch {
    Sequence sequence;
    Permit permit;  // Holds off checkpoints until its updates are in place.
  };
  struct Pending {
    const Update& update;
    const StripeMap& map;
    boost::container::small_vector<Placed, 6> placed;
    std::optional<Result<std::shared_ptr<Batch>>> outcome;
    Signal settled;
  };
  struct Draft;

  Task<> run_committer();
  Task<Status> commit_batch(Draft& draft, Batch& batch);
  [[nodiscard]] std::vector<MemberId> choose_holders(const Pending& first) const;
  bool try_add(Draft& draft, Pending& pending) const;
  Task<> append(const Draft& draft, Sequence sequence);
  Task<> flush(std::vector<MemberId> ids);

  Membership& members_;
  Semaphore gate_{u64{1} << 40};  // Shared to change tables, exclusive for a checkpoint.
  std::deque<Pending*> queue_;
  Group committer_;
  Sequence sequence_;
  Sequence last_batch_;
  u64 changes_ = 0;  // Since the checkpoint.
  u64 times_full_ = 0;
  std::optional<Instant> last_unsaved_;
};

}  // namespace weft
