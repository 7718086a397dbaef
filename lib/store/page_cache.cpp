#include "lib/store/page_cache.h"

#include <algorithm>
#include <vector>

namespace weft {
namespace {

constexpr u64 kBytesPerPage = sizeof(Page) + 64;  // With its place in the index.
constexpr size_t kEvictedTogether = 64;

}  // namespace

u64 PageCache::bytes_for(u64 pages) { return pages * kBytesPerPage; }

void PageCache::resize(u64 bytes, u64 index_bytes) {
  capacity_ = std::max<u64>(bytes / kBytesPerPage, 1);
  extra_inner_ = index_bytes / kBytesPerPage;
  kept_inner_ = extra_inner_ + capacity_ / 4;
}

bool PageCache::is_full() const {
  return leaves_.size() + inner_.size() - std::min(inner_.size(), extra_inner_) >= capacity_;
}

void PageCache::sweep(PageList& pages, size_t kept, std::vector<Page*>& dirty) {
  for (size_t steps = 2 * pages.size();
       steps > 0 && pages.size() > kept && is_full() && dirty.size() < kEvictedTogether; --steps) {
    Page& page = pages.front();
    pages.splice(pages.end(), pages, pages.begin());
    if (page.pins > 0 || std::exchange(page.referenced, false)) continue;
    if (page.dirty) {
      ++page.pins;
      dirty.push_back(&page);
    } else {
      page.owner->evict(page);
    }
  }
}

Task<> PageCache::make_room() {
  Permit permit;
  bool may_write = false;
  while (is_full()) {
    std::vector<Page*> dirty;
    sweep(inner_, kept_inner_, dirty);
    sweep(leaves_, 0, dirty);
    if (dirty.empty()) sweep(inner_, extra_inner_, dirty);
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
    for (PageList* pages : {&leaves_, &inner_}) {
      for (auto next = pages->begin(); next != pages->end();) {
        Page& page = *next++;
        if (page.pins > 0 || page.dirty) continue;
        page.owner->evict(page);
        again = true;
      }
    }
  }
}

}  // namespace weft
