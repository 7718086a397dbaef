// The array below its cache: its state, members and journal, and the right to work on a stripe.
//
// Locks are taken in this order: the gate, a stripe, work memory, the journal. Nothing waits for a
// stripe while it holds another of that shape. Whoever holds the gate sees the same shapes and
// members throughout; reconfigure() holds it alone.
#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "lib/array/journal/journal.h"
#include "lib/array/volume/plans.h"
#include "lib/array/volume/stripe_locks.h"
#include "lib/array/volume/work_memory.h"
#include "lib/store/activity.h"

namespace weft {

enum class Access : u8 {
  kRead,
  kWrite,
  kJobRead,  // Jobs do not wait out a suspension, and may write to an array that is not whole.
  kJobWrite,
};

// One stripe of one shape, locked: shared for a read, and exclusive for a write.
struct StripeLock {
  Permit gate{};
  StripeLocks::Guard guard{};
  u32 shape_index = 0;
  const Shape* shape = nullptr;
  Stripe stripe{};
  Blocks blocks{};                        // Those of its blocks that lie in this shape now.
  mutable WorkMemory::Share memory{};     // For the buffers of all that is done under it.
  IoClass io_class = IoClass::kMetadata;  // Of those commands.
};

// The part of a cache that keeps the inner pages of the tables in memory. They get what the cache
// has beyond the needs of streams, since without them the array is only slower.
u64 index_share(const State& state, u64 cache_size);

// Since the array started.
struct VolumeCounters {
  u64 xor_bytes = 0;
  Activity clients;
};

class Volume {
 public:
  Volume(Host& host, const Settings& settings, bool read_only);

  // The state, and the only ways for the layers above to change it.
  [[nodiscard]] const State& state() const { return machine_.state(); }
  // In a checkpoint with nothing under way, where `change` may alter the members and the shapes.
  Task<Status> reconfigure(Transition change);
  // The same, for a caller who has excluded all.
  Task<Status> reconfigure_excluded(Transition change);
  // In a checkpoint beside other work, where `change` may record a job's progress.
  Task<Status> save(Transition change = {});
  // Writes dirty table pages while other work goes on, so that a checkpoint has few left to write.
  Task<> write_tables_ahead();
  // Loads the inner pages of the tables, as far as they have room, unless `stopping` is set.
  Task<> load_index(const bool& stopping);
  // At once. The labels learn of it when they are next written.
  void amend(const Transition& change) { change(machine_); }
  // Notified when the state, the mode or the settings change, and when a member fails.
  Signal& changed() { return changed_; }

  // Holds everything else off, for opening and closing members.
  Semaphore::Acquire exclude_all() { return gate_.acquire_all(); }
  Semaphore::Acquire enter() { return gate_.acquire(); }
  [[nodiscard]] bool allows(Access access) const;
  // Holds a client's request while the array is suspended, for member-timeout at most. A job gets
  // kSuspended at once.
  Task<Status> wait_until_allowed(Access access);
  // Locks the stripe that holds `block`, to work on about `count` of its blocks.
  Task<Result<StripeLock>> lock_stripe(ArrayBlock block, u64 count, Access access);
  // For jobs, which know the shapes. kInterrupted if they no longer have that stripe.
  Task<Result<StripeLock>> lock_stripe(u32 shape, Stripe stripe, Access access);
  // The blocks that lock_stripe() would lock now.
  [[nodiscard]] Blocks stripe_around(ArrayBlock block) const;
  // Holds off clients' writes to these blocks, once those under way have finished.
  void set_fence(Blocks blocks);
  [[nodiscard]] bool is_fence_in_the_way() const { return waiting_at_fence_ > 0; }
  void begin_closing();

  // If the members were full, asks for them to be tried again, and waits for that.
  Task<> retry_if_full();
  // For whoever tries: the newest such request that is not answered yet, and its answer.
  [[nodiscard]] std::optional<u64> retry_request() const;
  void answer_retry(u64 request);

  [[nodiscard]] bool read_only() const { return read_only_; }  // By choice.
  [[nodiscard]] const Settings& settings() const { return settings_; }
  // With all excluded. Call it again when the members have been opened.
  void configure(const Settings& settings);
  // At any time. Refuses a change that needs all excluded.
  bool try_configure(const Settings& settings);

  // Call when stored data changes other than through the cache, with its stripes locked.
  void invalidate_cache() const { on_invalidate_(); }
  void on_invalidate(std::function<void()> call) { on_invalidate_ = std::move(call); }

  Membership& members() { return members_; }
  [[nodiscard]] const Membership& members() const { return members_; }
  Journal& journal() { return journal_; }
  DamageLog& damage() { return damage_; }
  [[nodiscard]] const Events& events() const { return events_; }
  PageCache& pages() { return pages_; }
  StripeLocks& stripe_locks() { return locks_; }  // For a holder of the gate: see FreeRuns.
  WorkMemory& memory() { return memory_; }
  // Each may hold a few table pages in memory.
  Semaphore::Acquire begin_table_load() { return table_loads_.acquire(); }
  // How many blocks may be read ahead, so that clients' own reads are still admitted at once.
  [[nodiscard]] u64 most_read_ahead() const;
  // How many leaves of a hard disk's table a stream or a job loads at a time.
  [[nodiscard]] u64 leaves_at_once() const;
  Plans& plans(const Shape& shape);
  VolumeCounters& counters() { return counters_; }

 private:
  [[nodiscard]] Blocks blocks_of(u32 shape, Stripe stripe) const;

  const bool read_only_;
  Settings settings_;
  Signal changed_;
  StateMachine machine_;
  Events events_;
  DamageLog damage_{machine_, changed_};
  PageCache pages_;
  Membership members_{machine_, settings_, pages_, damage_, events_, changed_};
  Journal journal_{members_, pages_};

  WorkMemory memory_;
  Semaphore table_loads_{512};
  Semaphore gate_{u64{1} << 40};
  StripeLocks locks_;
  Blocks fence_;
  u32 waiting_at_fence_ = 0;
  bool closing_ = false;
  u64 retries_asked_ = 0;
  u64 retries_answered_ = 0;

  std::vector<std::pair<CodePtr, std::unique_ptr<Plans>>> plans_;
  VolumeCounters counters_;
  std::function<void()> on_invalidate_ = [] {};
};

}  // namespace weft
