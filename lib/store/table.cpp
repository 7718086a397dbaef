#include "lib/store/table.h"

#include <algorithm>
#include <cstring>

#include "lib/runtime/buffer.h"
#include "lib/store/areas.h"
#include "lib/store/page_rebuild.h"

namespace weft {
namespace {

constexpr size_t kWrittenTogether = 64;
constexpr u64 kStreamGapPages = 32;  // A stream passes over a few tiles of parity or spare space.
constexpr size_t kMostDamagedPages = 1024;
constexpr Duration kUnreadFor = std::chrono::seconds(1);  // Unless a loss is at stake.

bool is_due(const Page& page, Instant fresh) {
  return page.unread && (page.read_at < fresh || now() >= page.retry_at);
}

u8* entry_in(Page& leaf, MemberBlock block) {
  return leaf.bytes.data() + block.value % kLeafEntries * kEntrySize;
}

u64 entries_under(u32 level) { return kLeafEntries << (8 * level); }
static_assert(kFanout == 1 << 8);

void fill_lost(Page& page, Sequence sequence) {
  const Pointer lost{.page = {Checksum::lost(), sequence}, .occupied = true};
  for (u64 i = 0; i < (page.level == 0 ? kLeafEntries : kFanout); ++i) {
    if (page.level == 0) {
      store_entry(page.bytes.data() + i * kEntrySize, lost.page);
    } else {
      lost.store(page.bytes.data() + i * Pointer::kSize);
    }
  }
}

bool matches(const Pointer& pointer, ScanFilter filter) {
  return filter.after ? pointer.page.sequence > *filter.after : pointer.occupied;
}

}  // namespace

ChecksumTable::ChecksumTable(Channel& channel, PageCache& cache, u64 entries, Pointer root,
                             Sequence applied, PageSink on_page)
    : channel_(channel),
      cache_(cache),
      entries_(entries),
      level_start_(level_bounds(entries)),
      sealed_root_(root),
      applied_(applied),
      on_page_(std::move(on_page)) {
  level_start_.pop_back();
  root.store(root_.data());
}

ChecksumTable::~ChecksumTable() {
  for (const auto& [key, page] : pages_) cache_.remove(*page);
}

Page* ChecksumTable::cached(u32 level, u64 number) {
  const auto found = pages_.find(level_start_[level] + number);
  if (found == pages_.end()) return nullptr;
  found->second->referenced = true;
  return found->second.get();
}

Page* ChecksumTable::cached_leaf(MemberBlock block) {
  WEFT_CHECK(block.value < entries_);
  const u64 number = block.value / kLeafEntries;
  Page*& recent = recent_leaves_[number % recent_leaves_.size()];
  if (recent == nullptr || recent->number != number) recent = cached(0, number);
  if (recent == nullptr || recent->loading) return nullptr;
  recent->referenced = true;
  return recent;
}

std::optional<BlockEntry> ChecksumTable::try_get(MemberBlock block) {
  Page* leaf = cached_leaf(block);
  if (leaf == nullptr || is_due(*leaf, Instant::min())) return std::nullopt;
  return load_entry(entry_in(*leaf, block));
}

bool ChecksumTable::try_set(MemberBlock block, BlockEntry entry) {
  Page* leaf = cached_leaf(block);
  if (leaf == nullptr || leaf->unread) return false;
  entry.sequence = std::max(entry.sequence, applied_);  // Recovery may replay what was applied.
  store_entry(entry_in(*leaf, block), entry);
  for (Page* page = leaf; page != nullptr; page = page->parent) {
    Pointer pointer = Pointer::load(pointer_to(*page));
    // Then the same holds all the way up.
    if (page->dirty && pointer.page.sequence >= entry.sequence &&
        (pointer.occupied || entry.checksum == Checksum::zero()))
      break;
    if (pointer.page.sequence < applied_) pointer.second = !pointer.second;
    pointer.page.sequence = std::max(pointer.page.sequence, entry.sequence);
    pointer.occupied = pointer.occupied || entry.checksum != Checksum::zero();
    pointer.store(pointer_to(*page));
    page->dirty = true;
  }
  return true;
}

Task<BlockEntry> ChecksumTable::get(MemberBlock block, IoClass io_class) {
  WEFT_CHECK(block.value < entries_);
  Page* leaf = co_await load(0, block.value / kLeafEntries, Instant::min(), io_class);
  --leaf->pins;
  co_return load_entry(entry_in(*leaf, block));
}

Task<> ChecksumTable::set(MemberBlock block, BlockEntry entry) {
  while (!try_set(block, entry)) {
    const bool settable = co_await make_settable(block);
    if (!settable) co_await sleep_for(kReadRetryDelay);
  }
}

// A page that is not in memory is as its pointer says. So contents that verify against the pointer
// as it is now are right, whatever has happened to the page since they were read.
Task<> ChecksumTable::load_around(MemberBlock block, u64 pages) {
  const u64 number = block.value / kLeafEntries;
  const Permit one_at_a_time = co_await loading_around_.acquire();
  const u64 first = round_down(number, pages);
  if (pages_.contains(number) || failed_groups_.contains(first)) co_return;
  Page* parent = co_await load(1, number / kFanout);
  const auto pointer_of = [parent](u64 leaf) {
    return Pointer::load(parent->bytes.data() + leaf % kFanout * Pointer::kSize);
  };
  const auto is_wanted = [&](u64 leaf) {
    return !parent->unread && pointer_of(leaf).page.checksum.stored() && !pages_.contains(leaf) &&
           !damaged_.contains(leaf) && !unread_.contains(leaf);
  };
  std::vector<u64> leaves;
  for (u64 leaf = first; is_wanted(number) && leaf < std::min(first + pages, level_start_[1]);
       ++leaf) {
    if (is_wanted(leaf)) leaves.push_back(leaf);
  }
  const Permit memory = co_await cache_.begin_bulk_read(leaves.size());
  const Buffer contents = Buffer::zeroed(leaves.size() * kBlockSize);
  Transfers reads;
  for (size_t i = 0; i < leaves.size(); ++i)
    reads.read_if_easy(channel_, place_of(leaves[i], pointer_of(leaves[i]).second),
                       contents.block(i));
  co_await reads.run();
  for (size_t i = 0; i < leaves.size(); ++i) {
    if (reads.failed(i)) {
      if (failed_groups_.size() == kMostDamagedPages) failed_groups_.clear();
      failed_groups_.insert(first);
      continue;
    }
    co_await cache_.make_room();
    if (!is_wanted(leaves[i]) ||
        Checksum::of(contents.block(i)) != pointer_of(leaves[i]).page.checksum) {
      continue;
    }
    ++parent->pins;
    Page& leaf = add_page(0, leaves[i], parent);
    leaf.referenced = true;
    std::memcpy(leaf.bytes.data(), contents.block(i), kBlockSize);
  }
  --parent->pins;
}

bool ChecksumTable::follows_loaded(MemberBlock block) const {
  const u64 number = block.value / kLeafEntries;
  for (u64 back = 1; back <= std::min(number, kStreamGapPages); ++back) {
    if (pages_.contains(number - back)) return true;
  }
  return false;
}

bool ChecksumTable::is_unread(MemberBlock block) {
  const Page* leaf = cached_leaf(block);
  return leaf != nullptr && leaf->unread;
}

UnreadPage* ChecksumTable::unread_page(MemberBlock block) {
  for (u32 level = level_start_.size(); level-- > 0;) {
    const auto found = unread_.find(level_start_[level] + block.value / entries_under(level));
    if (found != unread_.end()) return &found->second;
  }
  return other_unread_ ? &*other_unread_ : nullptr;
}

Task<bool> ChecksumTable::reread(MemberBlock block) {
  Page* leaf = co_await load(0, block.value / kLeafEntries, now() + Duration(1));
  --leaf->pins;
  co_return leaf->unread;
}

bool ChecksumTable::is_overdue(MemberBlock block) {
  const UnreadPage* page = unread_page(block);
  return page != nullptr && now() >= page->since + channel_.retry_time(page->needed_at.has_value());
}

// The member must answer before and after the last try, or the fault may not be this page's.
Task<bool> ChecksumTable::give_up(MemberBlock block) {
  // Several at once could each find the page being read by another, for ever.
  const Permit one_at_a_time = co_await giving_up_.acquire();
  for (;;) {
    bool answers = co_await channel_.answers();
    Page* leaf = co_await load(0, block.value / kLeafEntries, now() + Duration(1));
    if (answers && leaf->unread) answers = co_await channel_.answers();
    --leaf->pins;
    if (!leaf->unread) co_return true;
    if (!answers) co_return false;

    Page* top = leaf;
    while (top->parent != nullptr && top->parent->unread) top = top->parent;
    // It has been read meanwhile, or is being read.
    if (top->loading || !Pointer::load(pointer_to(*top)).page.checksum.stored() ||
        !(unread_.contains(key_of(*top)) || other_unread_.has_value())) {
      continue;
    }
    for (Page* page = leaf; page != top->parent; page = page->parent) page->unread = false;
    report(*top, PageFate::kGivenUp, true);
    co_return true;
  }
}

Task<bool> ChecksumTable::make_settable(MemberBlock block) {
  const bool unread = co_await reread(block);
  if (!unread) co_return true;
  if (!is_overdue(block)) co_return false;
  const bool given_up = co_await give_up(block);
  if (!given_up) channel_.fail_unreadable();
  co_return true;
}

Task<MemberBlock> ChecksumTable::find(MemberBlock from, MemberBlock end, ScanFilter filter) {
  if (!matches(Pointer::load(root_.data()), filter)) co_return end;
  const auto top = static_cast<u32>(level_start_.size() - 1);
  u32 level = top;
  for (u64 block = from.value; block < end.value;) {
    Page* page = co_await load(level, block / entries_under(level));
    bool deferred = false;
    if (page->unread && filter.after) deferred = co_await defer(*page, MemberBlock(block));
    --page->pins;
    const u64 step = entries_under(level - 1);
    const u64 page_end = std::min(end.value, (page->number + 1) * entries_under(level));
    if (deferred) block = page_end;
    while (block < page_end &&
           !matches(Pointer::load(page->bytes.data() + block / step % kFanout * Pointer::kSize),
                    filter)) {
      block = round_down(block, step) + step;
    }
    level = block < page_end ? level - 1 : top;
    if (level == 0) co_return MemberBlock(block);
  }
  co_return end;
}

Task<bool> ChecksumTable::defer(Page& page, MemberBlock block) {
  if (is_overdue(block)) {
    const bool answers = co_await channel_.answers();
    if (!answers) channel_.fail_unreadable();
    co_return !answers;
  }
  report(page, PageFate::kDeferred, true);
  co_return true;
}

Task<Page*> ChecksumTable::load(u32 level, u64 number, Instant fresh, IoClass io_class) {
  Page* page = cached(level, number);
  if (page == nullptr) {
    Page* parent = nullptr;
    if (level + 1 < level_start_.size())
      parent = co_await load(level + 1, number / kFanout, fresh, io_class);
    co_await cache_.make_room();
    page = cached(level, number);
    if (page == nullptr) {
      page = &add_page(level, number, parent);
      page->pins = 1;
      co_await fill(*page, io_class);
      co_return page;
    }
    if (parent != nullptr) --parent->pins;
  }
  ++page->pins;
  if (is_due(*page, fresh) && page->parent != nullptr) {
    Page* parent = co_await load(level + 1, number / kFanout, fresh);
    --parent->pins;
  }
  while (page->loading) co_await loaded_.wait();
  if (is_due(*page, fresh)) co_await fill(*page);
  co_return page;
}

// It takes over a pin on its parent.
Page& ChecksumTable::add_page(u32 level, u64 number, Page* parent) {
  std::unique_ptr<Page>& page = pages_[level_start_[level] + number];
  page = std::make_unique<Page>();
  page->owner = this;
  page->parent = parent;
  page->level = level;
  page->number = number;
  cache_.add(*page);
  return *page;
}

// The page's bytes change only at the end, since its children may be looking at them.
Task<> ChecksumTable::fill(Page& page, IoClass io_class) {
  const Pointer pointer = Pointer::load(pointer_to(page));
  const u64 key = key_of(page);
  const Buffer contents = Buffer::zeroed(kBlockSize);
  bool unread = page.parent != nullptr && page.parent->unread;
  bool lost = pointer.page.checksum == Checksum::lost();
  page.loading = true;
  page.read_at = now();
  if (pointer.page.checksum.stored()) {
    bool readable = false;
    lost = true;
    for (int attempt = 0; attempt < 2 && lost; ++attempt) {
      readable = co_await channel_.read(place_of(key, pointer.second), contents.bytes(), io_class);
      lost = !readable || Checksum::of(contents.data()) != pointer.page.checksum;
    }
    if (lost) {
      const PageFate fate = co_await recover(page, pointer, !readable, contents.data());
      lost = fate != PageFate::kRebuilt;
      unread = fate == PageFate::kUnread;
    }
  }
  if (lost) {
    fill_lost(page, pointer.page.sequence);
  } else {
    std::memcpy(page.bytes.data(), contents.data(), kBlockSize);
    damaged_.erase(key);
  }
  if (!unread) unread_.erase(key);
  if (unread_.empty()) other_unread_.reset();
  page.unread = unread && !channel_.failure();
  page.retry_at = now() + kUnreadFor;
  page.loading = false;
  loaded_.notify_all();
}

Task<PageFate> ChecksumTable::recover(const Page& page, Pointer pointer, bool read_error,
                                      u8* contents) {
  const u64 key = key_of(page);
  PageFate fate = read_error ? PageFate::kUnread : PageFate::kLost;
  if (page.level > 0 && !channel_.failure()) {
    const Permit permit = co_await cache_.begin_rebuild();
    const u64 child = level_start_[page.level - 1] + page.number * kFanout;
    const InnerPage wanted{.pointer = pointer,
                           .level = page.level,
                           .children = std::min(kFanout, level_start_[page.level] - child),
                           .places = {place_of(key, false), place_of(key, true)},
                           .first_child = {place_of(child, false), place_of(child, true)}};
    if (read_error) std::memset(contents, 0, kBlockSize);
    const Rebuilt rebuilt = co_await rebuild_page(channel_, wanted, contents);
    if (rebuilt == Rebuilt::kYes) fate = PageFate::kRebuilt;
    if (rebuilt == Rebuilt::kNotNow) fate = PageFate::kUnread;
  }
  if (channel_.failure()) co_return PageFate::kLost;

  bool news = !damaged_.contains(key);
  if (fate == PageFate::kRebuilt && repairs_) {
    co_await channel_.write(place_of(key, pointer.second), {contents, kBlockSize});
  } else if (fate == PageFate::kLost && damaged_.size() < kMostDamagedPages) {
    damaged_.insert(key);
  } else if (fate == PageFate::kUnread) {
    news = !unread_.contains(key);
    if (unread_.size() < kMostDamagedPages) {
      unread_.try_emplace(key, UnreadPage{now()});
    } else if (news && !other_unread_) {
      other_unread_ = UnreadPage{now()};
    }
  }
  if (news) report(page, fate, read_error);
  co_return fate;
}

void ChecksumTable::report(const Page& page, PageFate fate, bool read_error) {
  const u64 first = page.number * entries_under(page.level);
  on_page_({fate, read_error, MemberBlock(first),
            MemberBlock(std::min(entries_, first + entries_under(page.level)))});
}

// Writes a copy, so that the page can be set meanwhile.
Task<> ChecksumTable::write_page(Page& page, Permit /*permit*/) {
  const Buffer copy(kBlockSize);
  std::memcpy(copy.data(), page.bytes.data(), kBlockSize);
  Pointer pointer = Pointer::load(pointer_to(page));
  const Pointer made = pointer_for(copy.data(), page.level, pointer.second);
  pointer.page.checksum = made.page.checksum;
  pointer.occupied = made.occupied;
  pointer.store(pointer_to(page));
  page.dirty = false;
  damaged_.erase(key_of(page));
  unread_.erase(key_of(page));
  ++page.pins;
  Transfers transfers;
  transfers.write(channel_, place_of(key_of(page), pointer.second), copy.data());
  co_await transfers.run();
  --page.pins;
}

std::vector<u64> ChecksumTable::dirty_pages() const {
  std::vector<u64> keys;
  for (const auto& [key, page] : pages_) {
    if (page->dirty) keys.push_back(key);
  }
  std::ranges::sort(keys);
  return keys;
}

bool ChecksumTable::has_dirty_child(const Page& page) const {
  if (page.level == 0) return false;
  const u64 first = level_start_[page.level - 1] + page.number * kFanout;
  for (u64 key = first; key < std::min(first + kFanout, level_start_[page.level]); ++key) {
    if (const auto child = pages_.find(key); child != pages_.end() && child->second->dirty)
      return true;
  }
  return false;
}

// Starting a write completes the parent's pointer, so the parent need not wait for it to end.
Task<> ChecksumTable::write_pages(std::vector<u64> keys) {
  Group writes;
  for (const u64 key : keys) {
    if (writes.running() == kWrittenTogether) co_await writes.join(kWrittenTogether / 2);
    Permit permit = co_await cache_.begin_write();
    const auto found = pages_.find(key);
    if (found == pages_.end() || !found->second->dirty || has_dirty_child(*found->second)) continue;
    writes.spawn(write_page(*found->second, std::move(permit)));
  }
  co_await writes.join();
}

void ChecksumTable::seal(Sequence applied) {
  sealed_root_ = Pointer::load(root_.data());
  WEFT_CHECK(applied > sealed_root_.page.sequence && applied > applied_);
  applied_ = applied;
}

void ChecksumTable::evict(Page& page) {
  WEFT_CHECK(page.pins == 0 && !page.dirty);
  if (page.parent != nullptr) --page.parent->pins;
  if (Page*& recent = recent_leaves_[page.number % recent_leaves_.size()]; recent == &page)
    recent = nullptr;
  cache_.remove(page);
  pages_.erase(key_of(page));
}

u8* ChecksumTable::pointer_to(const Page& page) {
  if (page.parent == nullptr) return root_.data();
  return page.parent->bytes.data() + page.number % kFanout * Pointer::kSize;
}

// All first places come before all second ones, so that neighbours are written in one command.
MemberOffset ChecksumTable::place_of(u64 key, bool second) const {
  const u64 pages = level_start_.back() + 1;
  return Areas::table((second ? pages : 0) + key);
}

}  // namespace weft
