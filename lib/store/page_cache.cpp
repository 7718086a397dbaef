#include "lib/store/page_cache.h"

#include <algorithm>
#include <vector>

namespace weft {
namespace {

constexpr u64 kBytesPerPage = sizeof(Page) + 64;  // With its place in the index.
constexpr size_t kEvictedTogether = 64;

}  // namespace

void PageCache::resize(u64 bytes) { capacity_ = std::max<u64>(bytes / kBytesPerPage, 1); }

Task<> PageCache::make_room() {
  Permit permit;
  bool may_write = false;
  while (pages_.size() >= capacity_) {
    std::vector<Page*> dirty;
    for (size_t steps = 2 * pages_.size();
         steps > 0 && pages_.size() >= capacity_ && dirty.size() < kEvictedTogether; --steps) {
      Page& page = pages_.front();
      pages_.splice(pages_.end(), pages_, pages_.begin());
      if (page.pins > 0) continue;
      if (page.referenced) {
        page.referenced = false;
        continue;
      }
      if (page.dirty) {
        ++page.pins;
        dirty.push_back(&page);
      } else {
        page.owner->evict(page);
      }
    }
    if (dirty.empty()) break;
    if (may_write) {
      Group writes;
      for (Page* page : dirty) writes.spawn(page->owner->write_back(*page));
      co_await writes.join();
    }
    for (Page* page : dirty) {
      --page->pins;
      if (page->pins == 0 && !page->dirty) page->owner->evict(*page);
    }
    if (!may_write) permit = co_await hold_writes();
    may_write = true;
  }
}

void PageCache::drop_clean() {
  // Evicting a page unpins its parent.
  for (bool again = true; again;) {
    again = false;
    for (auto next = pages_.begin(); next != pages_.end();) {
      Page& page = *next++;
      if (page.pins > 0 || page.dirty) continue;
      page.owner->evict(page);
      again = true;
    }
  }
}

}  // namespace weft
