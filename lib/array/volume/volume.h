// The array below its cache: members, journal and the right to work on a stripe.
//
// Locks are taken in this order: the gate, a stripe, work memory, the journal. Nothing holds two
// stripes of one shape. Whoever holds the gate sees the same shapes and the same open members
// throughout; reconfigure() holds it alone.
#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "lib/array/journal/journal.h"
#include "lib/array/volume/plans.h"
#include "lib/array/volume/stripe_locks.h"
#include "lib/array/volume/work_memory.h"

namespace weft {

enum class Access : u8 {
  kRead,
  kWrite,
  kJobRead,  // Jobs do not wait out a suspension, and may write to an array that is not whole.
  kJobWrite,
};

// One stripe of one shape, locked.
struct StripeLock {
  Permit gate;
  StripeLocks::Lock guard;
  u32 shape_index = 0;
  const Shape* shape = nullptr;
  Stripe stripe;
  Blocks blocks;                     // Those of its blocks that lie in this shape now.
  mutable WorkMemory::Share memory;  // For the buffers of all that is done under it.
};

// How long clients have kept the members busy.
class Activity {
 public:
  class Scope {
   public:
    explicit Scope(Activity& owner) : owner_(owner) {
      if (owner_.under_way_++ == 0) owner_.began_ = now();
    }
    Scope(const Scope&) = delete;
    Scope& operator=(const Scope&) = delete;
    ~Scope() {
      if (--owner_.under_way_ == 0) owner_.total_ += now() - owner_.began_;
    }

   private:
    Activity& owner_;
  };

  [[nodiscard]] Duration total() const {
    return total_ + (under_way_ > 0 ? now() - began_ : Duration());
  }

 private:
  u64 under_way_ = 0;
  Instant began_{};
  Duration total_{};
};

class Volume {
 public:
  Volume(Host& host, const Settings& settings);

  // Holds everything else off, for activation and closing.
  Semaphore::Acquire exclude_all() { return gate_.acquire_all(); }
  Semaphore::Acquire enter() { return gate_.acquire(); }
  // A checkpoint with nothing under way, at which `change` may alter the member list and the shapes.
  Task<Status> reconfigure(std::function<void(Sequence)> change);
  // The same, for a caller who has excluded all.
  Task<Status> reconfigure_excluded(std::function<void(Sequence)> change);
  // A checkpoint beside other work, at which `change` may record a job's progress.
  Task<Status> save(std::function<void(Sequence)> change = {});

  [[nodiscard]] bool allows(Access access) const;
  // Holds a client's request while the array is suspended, for member-timeout at most.
  Task<Status> wait_until_allowed(Access access);
  // If the members were full, waits until they have been tried again.
  Task<> retry_if_full();
  // Locks the stripe that holds `block`, to work on about `count` of its blocks.
  Task<Result<StripeLock>> lock_stripe(ArrayBlock block, u64 count, Access access);
  // For jobs, which know that the shapes are as they were.
  Task<Result<StripeLock>> lock_stripe(u32 shape, Stripe stripe, Access access);
  // The blocks that lock_stripe() would lock now.
  [[nodiscard]] Blocks stripe_around(ArrayBlock block) const;
  // Holds off clients' writes to these blocks, once those under way have finished.
  void set_fence(Blocks blocks);
  void begin_closing();

  [[nodiscard]] const Settings& settings() const { return settings_; }
  // With all excluded.
  void configure(const Settings& settings);
  // At any time. Refuses a change that needs all excluded.
  bool try_configure(const Settings& settings);
  Plans& plans(const Shape& shape);

  Membership members;
  Journal journal{members};
  WorkMemory memory;
  Semaphore table_loads{512};  // Each may hold a few table pages in memory.
  Activity clients;
  // Called when stored data changes other than through the cache, with its stripes locked.
  std::function<void()> forget_cached = [] {};
  bool read_only = false;  // By choice.
  u64 retries_asked = 0;
  u64 retries_answered = 0;
  u64 xor_bytes = 0;
  u64 repaired_blocks = 0;

 private:
  [[nodiscard]] Blocks blocks_of(u32 shape, Stripe stripe) const;

  Settings settings_;
  Semaphore gate_{u64{1} << 40};
  StripeLocks locks_;

  std::vector<std::pair<CodePtr, std::unique_ptr<Plans>>> plans_;
  Blocks fence_;
  bool closing_ = false;
};

}  // namespace weft
