// The index of cached blocks, clean and dirty. It does no I/O.
//
// 1. A frame's contents never change while it is indexed or pinned: a rewrite takes a new frame.
// 2. A dirty frame belongs to a round, and a flush waits for the rounds up to its own. A frame that
//    replaces one which has not been stored takes over its round.
#pragma once

#include <boost/container/small_vector.hpp>
#include <boost/intrusive/list.hpp>
#include <deque>
#include <map>
#include <vector>

#include "lib/array/cache/dirty_log.h"
#include "lib/array/state/shape.h"

namespace weft {

enum class FrameState : u8 {
  kFree,
  kTaken,  // Being filled, or no longer indexed but still pinned.
  kClean,
  kWaiting,  // Dirty, as are the next two.
  kPicked,   // A write-back is on its way to the stripe.
  kStoring,  // Its contents are in a plan.
};

struct Frame : boost::intrusive::list_base_hook<> {
  [[nodiscard]] bool dirty() const { return state >= FrameState::kWaiting; }

  u8* contents = nullptr;
  Frame* next_in_bucket = nullptr;
  ArrayBlock block;
  Checksum checksum;  // Only while it is dirty.
  u64 round = 0;
  u32 pins = 0;
  FrameState state = FrameState::kFree;
  bool indexed = false;
  bool logged = false;  // It is dirty, but durable in the intent log.
};

class Cache {
 public:
  // Takes up the log's sealed frames that lie before `end` as dirty. Sets `damaged` as the log
  // does.
  Cache(DirtyLog& log, ArrayBlock end, bool& damaged);
  Cache(const Cache&) = delete;
  Cache& operator=(const Cache&) = delete;

  [[nodiscard]] Frame* find(ArrayBlock block) const;
  void touch(Frame& frame);
  // Makes it the first to go, if it is clean.
  void demote(Frame& frame);
  void pin(Frame& frame);
  void unpin(Frame& frame);

  // How many times take() would succeed.
  [[nodiscard]] size_t available() const { return free_.size() + clean_.size(); }
  // Returns it pinned. It is freed with its last pin, unless it is added.
  Frame& take();
  void add_dirty(Frame& frame, ArrayBlock block, Checksum checksum);
  // For one that the journal holds, and that the next process must not find in the memory.
  void add_unsealed(Frame& frame, ArrayBlock block, Checksum checksum) {
    enlist_dirty(frame, block, checksum);
  }
  // The block must not be cached.
  void add_clean(Frame& frame, ArrayBlock block);

  // The way of a dirty frame. begin_store() pins it, for the caller to unpin.
  [[nodiscard]] const Frame* oldest_waiting() const {
    return waiting_.empty() ? nullptr : &waiting_.front();
  }
  // Returns whether any were waiting.
  bool pick(Blocks blocks);
  void unpick(Blocks blocks);
  void begin_store(Frame& frame);
  void fail_store(Frame& frame);
  void end_store(Frame& frame, bool keep);
  // Forgets a frame that is not dirty.
  void drop(Frame& frame);
  void drop_clean();

  // The first dirty block in `blocks`, or their end.
  [[nodiscard]] ArrayBlock next_dirty(Blocks blocks) const;
  [[nodiscard]] u64 count_dirty(Blocks blocks) const;
  [[nodiscard]] bool all_waiting(Blocks blocks) const;
  [[nodiscard]] size_t size() const { return frames_.size(); }
  [[nodiscard]] size_t waiting() const { return waiting_.size(); }
  [[nodiscard]] u64 dirty() const { return dirty_; }

  // Returns the round that it ends.
  u64 end_round();
  [[nodiscard]] bool stored_through(u64 round) const { return first_round_ > round; }

  Signal progress;  // A frame became available, or a round was stored.

 private:
  using List = boost::intrusive::list<Frame>;

  [[nodiscard]] size_t bucket_of(ArrayBlock block) const;
  [[nodiscard]] u32 number_of(const Frame& frame) const;
  void enlist_dirty(Frame& frame, ArrayBlock block, Checksum checksum);
  void index(Frame& frame, ArrayBlock block);
  void unindex(Frame& frame);
  void mark(ArrayBlock block, bool dirty);
  void join_round(Frame& frame, u64 round);
  void leave_round(const Frame& frame);

  DirtyLog& log_;
  std::vector<Frame> frames_;
  std::vector<Frame*> buckets_;
  List free_;
  List clean_;  // Unpinned ones, least recently used first.
  List waiting_;
  std::map<u64, u64> dirty_blocks_;  // A bit for each, by groups of 64.
  std::map<u64, u64>::iterator last_group_ = dirty_blocks_.end();
  std::deque<u64> rounds_{0};  // How many dirty frames each has. The last is open.
  u64 first_round_ = 1;
  u64 dirty_ = 0;
};

// Frames that are unpinned together.
class Pins {
 public:
  explicit Pins(Cache& cache) : cache_(cache) {}
  Pins(const Pins&) = delete;
  Pins& operator=(const Pins&) = delete;
  ~Pins() {
    for (Frame* frame : frames_) cache_.unpin(*frame);
  }

  Frame& take() { return *frames_.emplace_back(&cache_.take()); }
  // The block's contents if it is cached and clean, or null.
  const u8* clean(ArrayBlock block) {
    Frame* frame = cache_.find(block);
    if (frame == nullptr || frame->dirty()) return nullptr;
    cache_.pin(*frames_.emplace_back(frame));
    return frame->contents;
  }
  Frame& operator[](size_t index) const { return *frames_[index]; }

 private:
  Cache& cache_;
  boost::container::small_vector<Frame*, 8> frames_;
};

}  // namespace weft
