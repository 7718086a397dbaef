// The table pages that are in memory, for all members together.
#pragma once

#include <array>
#include <boost/intrusive/list.hpp>

#include "lib/runtime/sync.h"

namespace weft {

struct Page;

// The table that a page belongs to, as far as eviction needs it.
class PageOwner {
 public:
  virtual ~PageOwner() = default;

  virtual Task<> write_back(Page& page) = 0;
  // Destroys a page that is clean and not pinned.
  virtual void evict(Page& page) = 0;
};

struct Page : boost::intrusive::list_base_hook<> {
  PageOwner* owner = nullptr;
  Page* parent = nullptr;
  u32 level = 0;   // 0 for a leaf.
  u64 number = 0;  // Within its level.
  u32 pins = 0;    // Users, and children in memory.
  bool loading = false;
  bool unread = false;  // It stands in for a page that could not be read, and is never dirty.
  Instant read_at{};    // When the last try began.
  Instant retry_at{};
  bool dirty = false;
  bool referenced = false;
  std::array<u8, kBlockSize> bytes{};  // Not a Buffer: those are for what is soon given back.
};

class PageCache {
 public:
  void resize(u64 bytes);
  [[nodiscard]] u64 capacity() const { return capacity_; }  // In pages.

  void add(Page& page) { pages_.push_back(page); }
  void remove(Page& page) { pages_.erase(pages_.iterator_to(page)); }
  // Evicts until the cache is within its size, or all that is left is pinned.
  Task<> make_room();
  // While this is held, no eviction is writing a page.
  Semaphore::Acquire hold_writes() { return writing_.acquire(); }
  // These bound the buffers of all tables together.
  Semaphore::Acquire begin_write() { return writes_.acquire(); }
  Semaphore::Acquire begin_bulk_read(u64 pages) { return bulk_reads_.acquire(pages); }
  Semaphore::Acquire begin_rebuild() { return rebuilds_.acquire(); }
  // Forgets what it can without writing, so that it is read and verified anew.
  void drop_clean();

 private:
  size_t capacity_ = 0;
  boost::intrusive::list<Page> pages_;  // A clock whose hand is at the front.
  Semaphore writing_;
  Semaphore writes_{1024};
  Semaphore bulk_reads_{2048};
  Semaphore rebuilds_{4};
};

}  // namespace weft
