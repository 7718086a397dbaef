// The table pages that are in memory, for all members together.
#pragma once

#include <array>
#include <boost/intrusive/list.hpp>
#include <vector>

#include "lib/runtime/sync.h"
#include "lib/store/entry.h"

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
  Checksum beside;                     // Of the copy beside its data, where that is known.
  std::array<u8, kBlockSize> bytes{};  // Not a Buffer: those are for what is soon given back.
};

class PageCache {
 public:
  // What `pages` of them take.
  static u64 bytes_for(u64 pages);
  // Inner pages have `index_bytes` more, and stay while they fit into those and a quarter of the
  // rest. With them in memory, an entry is one read away.
  void resize(u64 bytes, u64 index_bytes = 0);
  [[nodiscard]] u64 capacity() const { return capacity_; }  // In pages, without that extra.
  [[nodiscard]] bool has_room_for_inner(u64 pages) const {
    return inner_.size() + pages <= kept_inner_;
  }

  void add(Page& page) { list_of(page).push_back(page); }
  void remove(Page& page) { list_of(page).erase(PageList::s_iterator_to(page)); }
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
  using PageList = boost::intrusive::list<Page>;  // A clock whose hand is at the front.

  PageList& list_of(const Page& page) { return page.level == 0 ? leaves_ : inner_; }
  [[nodiscard]] bool is_full() const;
  // Evicts clean pages, and pins dirty ones that should go.
  void sweep(PageList& pages, size_t kept, std::vector<Page*>& dirty);

  size_t capacity_ = 0;
  size_t extra_inner_ = 0;
  size_t kept_inner_ = 0;
  PageList leaves_;
  PageList inner_;
  Semaphore writing_;
  Semaphore writes_{1024};
  Semaphore bulk_reads_{2048};
  Semaphore rebuilds_{4};
};

}  // namespace weft
