// Commits updates in batches, and takes checkpoints.
//
// This is what makes a write durable: commit() appends it to the members' journals and flushes
// them. Only then is it written in place, where a power failure may tear it. A *direct* update,
// into free space, is written in place and flushed first, and only its checksums go to the journal.
// In format 2 an overwrite can be direct too, by moving to free places (placement.h), and a few
// blocks can be made durable without their parity (intent_log.h).
// A batch's *manifest* lists all its changes, on every member.
//
//     batch 21     append, flush | set entries, write in place
//     batch 22                     append, flush | set entries, write in place
//     checkpoint 23                                  save tables, flush | "applied" | "tail"
//
// 1. One batch is appended and flushed at a time, so a manifest proves every earlier batch
//    committed. A stripe is in at most one batch, since its lock is held until it is in place.
// 2. No block that is in use is overwritten before its batch is flushed on every member.
// 3. A manifest lies on enough members that no loss which the code survives takes them all.
// 4. A checkpoint makes blocks and tables durable, then says "applied" in every label, and only
//    then "tail". It leaves the journal empty, so the journal is a list and not a ring.
// 5. Cells are reassigned only in the write that says "tail", so a manifest always means the cells
//    of the state that it is read with.
#pragma once

#include <deque>
#include <functional>
#include <memory>
#include <vector>

#include "lib/array/journal/in_place.h"
#include "lib/array/journal/intent_log.h"
#include "lib/array/members/stripe_map.h"

namespace weft {

// Calls visit(index, side, location) for each live location of each change, in the journal's order.
void for_each_location(const Shape& shape, const StripeMap& map, const Update& update, auto visit) {
  for (size_t index = 0; index < update.changes.size(); ++index) {
    const StripLocations& strip = map[update.changes[index].position / shape.code().elements()];
    for (const Side side : kSides) {
      if (strip[side].live()) visit(index, side, strip[side]);
    }
  }
}

class Journal {
 public:
  // While one of these exists, somebody is waiting, and no batch is left to grow.
  class Hurry {
   public:
    explicit Hurry(Journal& journal) : journal_(journal) {
      ++journal_.hurried_;
      journal_.batch_due_.notify_all();
    }
    Hurry(const Hurry&) = delete;
    Hurry& operator=(const Hurry&) = delete;
    ~Hurry() { --journal_.hurried_; }

   private:
    Journal& journal_;
  };

  Journal(Membership& members, PageCache& pages) : members_(members), pages_(pages) {}

  // On hard disks, a batch that nobody waits for may grow to so many changes.
  void set_batch_goal(u64 changes) { batch_goal_ = changes; }

  // After recovery. Sequence numbers go on from `last`.
  void resume_after(Sequence last) { sequence_ = std::max(sequence_, last); }
  void note_replayed(Sequence last) {
    resume_after(last);
    last_batch_ = std::max(last_batch_, last);
  }

  // `contents` has one block for each change. Calls `on_durable` once the update is, and returns
  // once it is in place too. kSuspended if the array was suspended, with the update perhaps
  // committed.
  // With `may_move`, it is made direct if all its blocks can go to free places.
  Task<Status> commit(Update& update, const StripeMap& map, std::span<const u8* const> contents,
                      IoClass io_class, bool may_move, std::function<void()> on_durable);
  // Makes durable what has just been added to the intent log.
  Task<Status> log(std::vector<const IntentLog::Intent*> intents);
  IntentLog& intent_log() { return intent_log_; }
  // Writes blocks that no power failure can harm: what their places should hold already, or places
  // not yet in use. They count from the next checkpoint.
  Task<Status> put(std::span<const Placed> blocks, IoClass io_class);

  // `change` takes effect with the new tail. The caller vouches for Barrier::kQuiesced.
  Task<Status> checkpoint(Transition change = {}, Barrier barrier = Barrier::kCheckpoint);
  // When something was last committed or put that no checkpoint holds yet.
  [[nodiscard]] std::optional<Instant> last_unsaved() const { return last_unsaved_; }
  [[nodiscard]] u64 times_full() const { return times_full_; }
  [[nodiscard]] u64 moved_updates() const { return moved_updates_; }
  [[nodiscard]] u64 logged_blocks() const { return logged_blocks_; }
  [[nodiscard]] bool nearly_full() const;
  Task<> drain() { return committer_.join(); }

 private:
  struct Batch {
    Sequence sequence;
    Permit permit;  // Holds off checkpoints until its updates are in place.
  };
  struct Pending {
    const Update* update = nullptr;  // Null if it logs blocks instead.
    const StripeMap* map = nullptr;
    std::vector<const IntentLog::Intent*> intents{};
    boost::container::small_vector<Placed, 6> placed{};
    std::optional<Result<std::shared_ptr<Batch>>> outcome{};
    Signal decided{};
  };
  struct Draft;

  Task<Status> try_to_move(Update& update, InPlaceWrite& in_place);
  [[nodiscard]] Sequence unjournalled_stamp(Sequence exact) const;
  Task<Result<std::shared_ptr<Batch>>> await_batch(Pending& pending);
  Task<> run_committer();
  void note_in_log(const Pending& committed);
  Task<> let_batch_grow();
  Task<Status> commit_batch(Draft& draft, Batch& batch);
  [[nodiscard]] std::vector<MemberId> choose_holders(const Pending& first) const;
  bool try_add(Draft& draft, Pending& pending) const;
  Task<> append(const Draft& draft, Sequence sequence);
  Task<> flush(std::vector<MemberId> ids);
  void mark_end(Member& member, Transfers& writes, std::vector<Buffer>& marks) const;
  Task<Status> save(Transition change, Barrier barrier);
  Task<std::vector<LoggedBlock>> carry_log();
  Task<> restart();

  Membership& members_;
  PageCache& pages_;
  Semaphore gate_{u64{1} << 40};  // Shared to change tables, exclusive for a checkpoint.
  IntentLog intent_log_;
  Semaphore freeing_places_;
  std::deque<Pending*> queue_;
  u64 queued_changes_ = 0;
  u64 batch_goal_ = 0;
  u32 hurried_ = 0;
  Signal batch_due_;
  Group committer_;
  Sequence sequence_;
  Sequence last_batch_;
  u64 recovery_bytes_ = 0;  // What the batches since the checkpoint would take in memory.
  u64 times_full_ = 0;
  u64 moved_updates_ = 0;
  u64 logged_blocks_ = 0;
  std::optional<Instant> last_unsaved_;
};

}  // namespace weft
